//! The buffers that a worker keeps for reuse, so that a steady load allocates nothing.

use super::chunks::Chunks;
use super::output::Output;

const MAX_SPARE_OUTPUTS: usize = 256;
const MAX_SPARE_OUTPUT_BYTES: usize = 8 << 20;

/// One worker's spare buffers.
#[derive(Default)]
pub struct Buffers {
    pub chunks: Chunks,
    outputs: Vec<Output>,
    output_bytes: usize,
}

impl Buffers {
    pub fn spare_bytes(&self) -> usize {
        self.chunks.spare_bytes() + self.output_bytes
    }

    /// Gives `output` a buffer if it has none.
    #[inline]
    pub fn lend_to(&mut self, output: &mut Output) {
        if output.capacity() == 0
            && output.is_empty()
            && let Some(spare) = self.outputs.pop()
        {
            self.output_bytes -= spare.capacity();
            *output = spare;
        }
    }

    /// Empties `output`, and keeps its buffer for reuse if the limits allow.
    #[inline]
    pub fn recycle(&mut self, output: &mut Output) {
        let mut spare = std::mem::take(output);
        if spare.capacity() > 0
            && self.outputs.len() < MAX_SPARE_OUTPUTS
            && self.output_bytes + spare.capacity() <= MAX_SPARE_OUTPUT_BYTES
        {
            spare.clear();
            self.output_bytes += spare.capacity();
            self.outputs.push(spare);
        }
    }
}
