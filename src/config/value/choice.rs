//! Says what was probably meant by a word that is not one of the choices.

use std::fmt;

/// How alike two words must be, from 0 to 1, for one to be offered in place of the other.
const MIN_LIKENESS: f64 = 0.6;
/// Comparing takes time in proportion to the word, and a file can hold a word of any length.
const MAX_COMPARED: usize = 100;
/// A word at least this long is taken to be like a choice that contains it, or that it contains.
const MIN_FRAGMENT: usize = 4;

#[derive(Debug)]
pub enum Suggestion {
    Closest(String),
    /// No choice is close, so these are all of them.
    Choices(Vec<String>),
}

impl Suggestion {
    pub fn new(word: &str, choices: &[&str]) -> Self {
        let word: String = word
            .chars()
            .take(MAX_COMPARED)
            .flat_map(char::to_lowercase)
            .collect();
        let closest = choices
            .iter()
            .map(|&choice| (likeness(&word, choice), choice))
            .max_by(|(one, _), (other, _)| one.total_cmp(other));
        match closest {
            Some((likeness, choice)) if likeness >= MIN_LIKENESS => {
                Self::Closest(choice.to_owned())
            }
            _ => Self::Choices(choices.iter().map(|&choice| choice.to_owned()).collect()),
        }
    }
}

impl fmt::Display for Suggestion {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Closest(choice) => write!(formatter, "did you mean {choice:?}?"),
            Self::Choices(choices) => write!(formatter, "the choices are {}", choices.join(", ")),
        }
    }
}

fn likeness(word: &str, choice: &str) -> f64 {
    let likeness = strsim::normalized_damerau_levenshtein(word, choice);
    if word.len() >= MIN_FRAGMENT && (choice.contains(word) || word.contains(choice)) {
        likeness.max(MIN_LIKENESS)
    } else {
        likeness
    }
}
