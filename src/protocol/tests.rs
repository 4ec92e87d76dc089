//! The text and meta parser, however its input is split, and the link's headers.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::limits::MAX_GET_LINE;
use super::link::{ReplyHeader, ReplyStatus, RequestHeader, RequestKind};
use super::*;

/// Feeds `input` in pieces of the given sizes and describes each event, up to a close.
pub(super) fn events(input: &[u8], sizes: impl Iterator<Item = usize>) -> Vec<String> {
    let mut parser = Parser::new(200);
    let mut found = Vec::new();
    let (mut start, mut end) = (0, 0);
    for size in sizes {
        end = input.len().min(end + size);
        loop {
            let mut buffer = [0; MAX_KEY];
            let (used, event) = parser.next(&input[start..end], &mut buffer);
            start += used;
            let Some(event) = event else { break };
            found.push(format!("{event:?}"));
            if matches!(event, Event::Close(_)) {
                return found;
            }
        }
        if end == input.len() {
            break;
        }
    }
    found
}

pub(super) fn whole(input: &[u8]) -> Vec<String> {
    events(input, [input.len()].into_iter())
}

fn described(events: &[Event<'_>]) -> Vec<String> {
    events.iter().map(|event| format!("{event:?}")).collect()
}

fn fragment() -> impl Strategy<Value = Vec<u8>> {
    let words = "get gets gat set add cas append delete incr touch flush_all mg ms md ma me mn k YQ== noreply \
                 0 1 2 -1 300 b v q T1 N C7 MA O1 ab";
    let word = prop::sample::select(words.split(' ').collect::<Vec<_>>());
    let ending = prop::sample::select(vec![" ", " ", " ", "  ", "\r\n", "\r\n", "\n", ""]);
    prop_oneof![
        12 => (word, ending).prop_map(|(word, ending)| format!("{word}{ending}").into_bytes()),
        2 => "(set k 0 0|ms k) [0-3]\r\n[a\r\n]{0,3}\r\n".prop_map(String::into_bytes),
        1 => (200..400usize).prop_map(|length| vec![b'k'; length]),
        1 => prop::collection::vec(any::<u8>(), 0..8),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 600, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn any_split_gives_the_same_events(
        fragments in prop::collection::vec(fragment(), 0..60),
        sizes in prop::collection::vec(1..40usize, 1..8),
    ) {
        let input = fragments.concat();
        let expected = whole(&input);
        prop_assert_eq!(&events(&input, sizes.into_iter().cycle()), &expected);
        prop_assert_eq!(&events(&input, std::iter::repeat(1)), &expected);
    }

    #[test]
    fn arbitrary_bytes_parse_the_same_a_byte_at_a_time(input in prop::collection::vec(any::<u8>(), 0..600)) {
        prop_assert_eq!(events(&input, std::iter::repeat(1)), whole(&input));
    }

    /// The proxy forwards `raw`, so the node must read the same single command from it.
    #[test]
    fn a_forwarded_command_parses_alone(fragments in prop::collection::vec(fragment(), 0..60)) {
        let input = fragments.concat();
        let mut parser = Parser::new(200);
        let mut start = 0;
        while let (used, Some(event)) = parser.next(&input[start..], &mut [0; MAX_KEY]) {
            start += used;
            if let Event::Command(command) = &event {
                prop_assert_eq!(whole(command.raw), vec![format!("{event:?}")]);
            }
        }
    }
}

#[test]
fn an_oversized_value_is_used_up_as_it_arrives() {
    let mut parser = Parser::new(200);
    let mut buffer = [0; MAX_KEY];
    let oversized = Event::Oversized {
        key: b"k",
        reply: reply::TOO_LARGE,
    };
    assert_eq!(
        parser.next(b"set k 0 0 9000\r\n", &mut buffer),
        (16, Some(oversized))
    );
    assert_eq!(parser.next(&[b'x'; 9000], &mut buffer), (9000, None));
    assert_eq!(
        parser.next(b"\r\nmn\r\n", &mut buffer),
        (6, Some(Event::Reply(reply::NO_OP)))
    );
}

#[test]
fn line_limits_do_not_depend_on_the_split() {
    let closed = described(&[Event::Close(reply::LINE_TOO_LONG)]);
    for (verb, limit) in [("version ", MAX_LINE), ("get k ", MAX_GET_LINE)] {
        let line = |length: usize| {
            format!("{verb}{}\r\n", " ".repeat(length - verb.len() - 2)).into_bytes()
        };
        for size in [1000, usize::MAX / 2] {
            assert_ne!(events(&line(limit), std::iter::repeat(size)), closed);
            assert_eq!(events(&line(limit + 1), std::iter::repeat(size)), closed);
        }
    }
}

#[test]
fn a_malformed_delete_is_refused() {
    let replies = [reply::BAD_DELETE, b"", reply::ERROR, reply::ERROR].map(Event::Reply);
    assert_eq!(
        whole(b"delete a b\r\ndelete a 5 noreply\r\ndelete\r\ndelete a b c d\r\n"),
        described(&replies)
    );
}

#[test]
fn link_headers_read_back_and_junk_is_refused() {
    let request = RequestHeader {
        length: 3,
        id: 9,
        hash: u64::MAX - 5,
        client: 7,
        allowance: 512,
        kind: RequestKind::Gats,
        any_copy: true,
    };
    assert_eq!(RequestHeader::decode(&request.encode()), Ok(request));
    let reply = ReplyHeader {
        length: 3,
        id: 9,
        status: ReplyStatus::TooBig,
    };
    assert_eq!(ReplyHeader::decode(&reply.encode()), Ok(reply));
    assert!(
        RequestHeader::decode(
            &RequestHeader {
                length: u32::MAX,
                ..request
            }
            .encode()
        )
        .is_err()
    );
    assert!(ReplyHeader::decode(&[0, 0, 0, 0, 0, 0, 0, 0, 99]).is_err());
}
