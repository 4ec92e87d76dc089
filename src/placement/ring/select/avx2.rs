//! Runs portable code with AVX2, if the processor has it. Without that, the compiler finds vector
//! instructions for MurmurHash3 not worth using.
//!
//! Safety argument: the one `unsafe` call is to a function that needs AVX2, made just after the
//! processor was found to have it.
#![allow(unsafe_code)]

/// `work` is compiled twice, but only as far as it is inlined.
#[inline]
pub fn with_avx2<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "avx2")]
        fn run<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        // SAFETY: the processor has AVX2.
        return unsafe { run(work) };
    }
    work()
}
