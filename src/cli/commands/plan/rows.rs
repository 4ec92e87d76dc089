//! The placements that `hashmask plan` compares, each with the name of its row.

use crate::placement::ring::{Distribution, HashFunction, Placement};

/// These all hash with MD5, so that only the distributions differ.
pub fn classic(virtual_nodes: u32) -> Vec<(String, Placement)> {
    let with_md5 = |distribution: Distribution| Placement {
        hash: HashFunction::Md5,
        virtual_nodes,
        ..distribution.into()
    };
    vec![
        ("modulo".to_owned(), with_md5(Distribution::Modulo)),
        (
            format!("ring, {virtual_nodes} points"),
            with_md5(Distribution::Ring),
        ),
        ("ketama".to_owned(), with_md5(Distribution::Ketama)),
    ]
}

/// Each with its own hash.
pub fn chosen(distributions: &[Distribution], virtual_nodes: u32) -> Vec<(String, Placement)> {
    let row = |&distribution: &Distribution| {
        named(Placement {
            virtual_nodes,
            ..distribution.into()
        })
    };
    distributions.iter().map(row).collect()
}

pub fn named(placement: Placement) -> (String, Placement) {
    let name = format!(
        "{}, {}",
        placement.distribution.name(),
        placement.hash.name()
    );
    (name, placement)
}
