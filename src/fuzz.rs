//! Seeded property tests for everything that reads bytes from a socket or a file. Each parser is
//! given arbitrary bytes, and good inputs with a few mutations, which get much further into the
//! parser.
//!
//! `FUZZ_CASES` makes a run longer, and `FUZZ_SEED` chooses other inputs.

use std::cell::Cell;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestError, TestRunner};

const QUICK_CASES: u64 = 1000;
/// The edges of the integer types, as text.
const NUMBERS: &str = "0 -1 250 251 65535 65536 2147483647 2147483648 4294967295 4294967296 18446744073709551615 18446744073709551616";
const SEPARATORS: &[u8] = b"\0\t\n\r \"#',-:=[]{}\x7F\x80\xFF";

#[derive(Clone, Debug)]
enum Mutation {
    Overwrite(Vec<u8>),
    Insert(Vec<u8>),
    Remove(usize),
    /// Inserts this many bytes from another place in the input.
    Copy(Index, usize),
    /// Replaces the next run of digits.
    Number(&'static str),
    Truncate,
}

impl Mutation {
    fn apply(&self, input: &mut Vec<u8>, place: &Index) {
        let at = place.index(input.len() + 1);
        let up_to = |start: usize, length: usize| start..input.len().min(start + length);
        let (replaced, bytes) = match self {
            Self::Overwrite(bytes) => (up_to(at, bytes.len()), bytes.clone()),
            Self::Insert(bytes) => (at..at, bytes.clone()),
            Self::Remove(length) => (up_to(at, *length), Vec::new()),
            Self::Copy(from, length) => (
                at..at,
                input[up_to(from.index(input.len() + 1), *length)].to_vec(),
            ),
            Self::Number(number) => {
                let start = at
                    + input[at..]
                        .iter()
                        .take_while(|byte| !byte.is_ascii_digit())
                        .count();
                let digits = input[start..]
                    .iter()
                    .take_while(|byte| byte.is_ascii_digit())
                    .count();
                (start..start + digits, number.as_bytes().to_vec())
            }
            Self::Truncate => (at..input.len(), Vec::new()),
        };
        input.splice(replaced, bytes);
    }
}

fn mutation() -> impl Strategy<Value = Mutation> {
    let bytes = || prop::collection::vec(prop_oneof![any::<u8>(), select(SEPARATORS)], 1..4);
    prop_oneof![
        3 => bytes().prop_map(Mutation::Overwrite),
        2 => bytes().prop_map(Mutation::Insert),
        2 => (1..20usize).prop_map(Mutation::Remove),
        2 => (any::<Index>(), 1..60usize).prop_map(|(from, length)| Mutation::Copy(from, length)),
        3 => select(NUMBERS.split(' ').collect::<Vec<_>>()).prop_map(Mutation::Number),
        1 => Just(Mutation::Truncate),
    ]
}

/// Mostly samples with a few mutations, and sometimes arbitrary bytes.
fn inputs(samples: Vec<Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    let mutations = prop::collection::vec((mutation(), any::<Index>()), 1..5);
    let mutated = (any::<Index>(), mutations).prop_map(move |(sample, mutations)| {
        let mut input = sample.get(&samples).clone();
        for (mutation, place) in &mutations {
            mutation.apply(&mut input, place);
        }
        input
    });
    prop_oneof![1 => prop::collection::vec(any::<u8>(), 0..300), 9 => mutated]
}

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} must be a number"))
    })
}

/// `property` asserts what must hold of any input, and returns whether the parser accepted this
/// one. Some inputs must be accepted and some not, or the test would reach little.
#[track_caller]
pub fn check(samples: &[impl AsRef<[u8]>], property: impl Fn(&[u8]) -> bool) {
    let cases = setting("FUZZ_CASES").unwrap_or(QUICK_CASES);
    let seed = setting("FUZZ_SEED").unwrap_or(1);
    let samples: Vec<Vec<u8>> = samples
        .iter()
        .map(|sample| sample.as_ref().to_vec())
        .collect();
    for sample in &samples {
        assert!(
            property(sample),
            "a sample is refused: {}",
            sample.escape_ascii()
        );
    }
    let config = Config {
        cases: cases.try_into().expect("FUZZ_CASES is too large"),
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        ..Config::default()
    };
    let accepted = Cell::new(0);
    let outcome = TestRunner::new(config).run(&inputs(samples), |input| {
        accepted.update(|count| count + u64::from(property(&input)));
        Ok(())
    });
    match outcome {
        Err(TestError::Fail(reason, input)) => {
            panic!(
                "with FUZZ_SEED={seed}: {reason}\ninput: \"{}\"",
                input.escape_ascii()
            )
        }
        other => other.expect("no input is rejected"),
    }
    assert!(
        (1..cases).contains(&accepted.get()),
        "{} of {cases} inputs were accepted",
        accepted.get()
    );
}
