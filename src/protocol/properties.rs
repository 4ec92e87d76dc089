//! What must hold of the parsers whatever bytes they are given.

use super::binary::{MAGIC, Translated, Translator};
use super::link::{ReplyHeader, ReplyStatus, RequestHeader};
use super::stock::{self, Parsed, ReplyKind};
use super::tests::{events, whole};
use super::{Event, MAX_KEY, Parser, link};
use crate::fuzz;

const MAX_ITEM: usize = 200;
const TEXT: [&str; 6] = [
    "set key 5 100 3\r\nabc\r\nget key other\r\n",
    "cas key 0 -1 1 77 noreply\r\nx\r\ngats 10 key\r\n",
    "append key 0 0 2\r\nxy\r\nincr key 5\r\ndecr key 1 noreply\r\n",
    "delete key 0\r\ntouch key 10\r\n",
    "add key 0 0 0\r\n\r\nflush_all 5 noreply\r\nverbosity 1\r\n",
    "delete key noreply\r\nstats detail dump\r\nversion\r\n",
];
const META: [&str; 5] = [
    "mg key v f t c k s h l u q Oopaque T30 N60 R5 E9\r\n",
    "ms a2V5 3 b c k T10 F7 C12 I MS q\r\nabc\r\nmn\r\n",
    "md key q I T30 C5 x\r\nme key\r\n",
    "ma key N10 J5 D3 MD T9 v t c\r\n",
    "ms key 1 MA N5 s\r\nx\r\n",
];
const REPLIES: [&str; 9] = [
    "VALUE key 1 5 99\r\nEND\r\n\r\nEND\r\n",
    "VA 3 f7 c12 kkey\r\nabc\r\n",
    "VA 2 c5\r\n42\r\n",
    "HD c12 f3\r\n",
    "NF\r\n",
    "EX c4\r\n",
    "STORED\r\n",
    "VERSION 1.6.45\r\n",
    "SERVER_ERROR out of memory\r\n",
];

/// Returns whether the input starts with a command.
fn check_requests(input: &[u8]) -> bool {
    assert_eq!(events(input, std::iter::repeat(1)), whole(input));
    let mut parser = Parser::new(MAX_ITEM);
    let mut start = 0;
    let mut starts_well = false;
    while let (used, Some(event)) = parser.next(&input[start..], &mut [0; MAX_KEY]) {
        match &event {
            Event::Close(_) => break,
            Event::Command(command) => {
                starts_well |= start == 0;
                // A node and a stock server must each read just this one command from what the
                // proxy passes on.
                assert_eq!(whole(command.raw), [format!("{event:?}")]);
                let mut passed_on = Vec::new();
                let following = stock::write_line(command, &mut passed_on);
                let can_go = stock::can_carry(&passed_on);
                passed_on.extend_from_slice(&command.raw[command.raw.len() - following..]);
                let read_there = whole(&passed_on);
                assert!(
                    !can_go || read_there.len() == 1,
                    "{}: {read_there:?}",
                    passed_on.escape_ascii()
                );
            }
            _ => {}
        }
        start += used;
    }
    starts_well
}

#[test]
fn fuzz_text_requests() {
    fuzz::check(&TEXT, check_requests);
}

#[test]
fn fuzz_meta_requests() {
    fuzz::check(&META, check_requests);
}

fn packet(opcode: u8, extras: &[u8], key: &[u8], value: &[u8]) -> Vec<u8> {
    let mut header = [0; 24];
    header[..5].copy_from_slice(&[MAGIC, opcode, 0, key.len() as u8, extras.len() as u8]);
    header[11] = (extras.len() + key.len() + value.len()) as u8;
    [&header, extras, key, value].concat()
}

/// A get, a set, a delete, an increment, an append, a touch, a stat and a no-op.
fn packets() -> [Vec<u8>; 8] {
    [
        packet(0x0C, b"", b"key", b""),
        packet(0x01, &[1; 8], b"a key\r\n", b"value"),
        packet(0x04, b"", b"key", b""),
        packet(0x05, &[0; 20], b"key", b""),
        packet(0x0E, b"", b"key", b"more"),
        packet(0x1C, &[0, 0, 0, 9], b"key", b""),
        packet(0x10, b"", b"items", b""),
        packet(0x0A, b"", b"", b""),
    ]
}

/// Describes each request in `input`, which arrives `step` bytes at a time, up to a close.
fn translated(input: &[u8], step: usize) -> Vec<String> {
    let mut translator = Translator::default();
    let mut found = Vec::new();
    let mut start = 0;
    for end in (step..input.len()).step_by(step).chain([input.len()]) {
        loop {
            let mut text = Vec::new();
            let mut buffer = [0; MAX_KEY];
            let (used, request) =
                translator.next(&input[start..end], MAX_ITEM, &mut text, &mut buffer);
            start += used;
            let Some(request) = request else { break };
            found.push(format!("{request:?}"));
            if matches!(request.event, Event::Close(_)) {
                return found;
            }
        }
    }
    found
}

#[test]
fn fuzz_binary_requests() {
    let pairs = packets().map(|first| [first, packet(0x00, b"", b"next", b"")].concat());
    fuzz::check(&pairs, |input| {
        let requests = translated(input, input.len().max(1));
        assert_eq!(translated(input, 1), requests);
        requests.len() == 2 && !requests[1].contains("Close")
    });
}

/// Whatever a stock server answers, a binary client gets whole responses.
fn check_responses_to(reply: &[u8]) {
    for packet in packets() {
        let mut text = Vec::new();
        let mut buffer = [0; MAX_KEY];
        let mut responses = Vec::new();
        let Translated {
            responder, echo, ..
        } = Translator::default()
            .next(&packet, MAX_ITEM, &mut text, &mut buffer)
            .1
            .unwrap();
        let value = responder.respond(echo, reply, &mut responses);
        responses.extend_from_slice(&reply[value]);
        let mut rest = &responses[..];
        while !rest.is_empty() {
            assert_eq!(rest[..2], [MAGIC + 1, packet[1]]);
            rest = &rest[24 + u32::from_be_bytes(rest[8..12].try_into().unwrap()) as usize..];
        }
    }
}

#[test]
fn fuzz_stock_replies() {
    fuzz::check(&REPLIES, |input| match stock::parse(input) {
        Ok(Parsed::Whole(answer, length)) => {
            assert_eq!(
                stock::parse(&input[..length]),
                Ok(Parsed::Whole(answer, length))
            );
            for cut in 0..length {
                let part = stock::parse(&input[..cut]);
                assert!(
                    matches!(part, Ok(Parsed::Partial { wanted }) if wanted == 0 || wanted == length)
                );
            }
            if let ReplyKind::Value { key: (start, end) } = answer {
                assert!(start <= end && end < length);
            }
            stock::reports_change(&input[..length]);
            check_responses_to(&input[..length]);
            true
        }
        Ok(Parsed::Partial { wanted }) => {
            assert!(wanted == 0 || wanted > input.len());
            false
        }
        Err(_) => false,
    });
}

#[test]
fn fuzz_link_requests() {
    let frames = [
        link::RequestKind::Get,
        link::RequestKind::Gats,
        link::RequestKind::Command,
    ]
    .map(|kind| {
        let header = RequestHeader {
            length: 7,
            id: 9,
            hash: 77,
            client: 3,
            allowance: 512,
            kind,
            any_copy: true,
        };
        [&header.encode()[..], b"0123key"].concat()
    });
    fuzz::check(&frames, |input| {
        let Some((bytes, payload)) = input.split_first_chunk() else {
            return false;
        };
        let Ok(header) = RequestHeader::decode(bytes) else {
            return false;
        };
        assert!(header.encode() == *bytes && header.length as usize <= link::MAX_PAYLOAD);
        header.kind.read_fetch(payload).is_ok_and(|(_, key)| {
            assert!(key.len() <= MAX_KEY && payload.ends_with(key));
            true
        })
    });
}

#[test]
fn fuzz_link_notices() {
    let mut frame = Vec::new();
    link::Notice::Failover { map_version: 77 }.encode(&mut frame);
    fuzz::check(&[frame], |input| {
        let Some((header, rest)) = input.split_first_chunk() else {
            return false;
        };
        let Ok(link::NodeFrame::Notice { length, kind }) = link::NodeFrame::decode(header) else {
            return false;
        };
        let payload = rest.get(..length as usize);
        let Some(Ok(notice)) = payload.map(|payload| link::Notice::decode(kind, payload)) else {
            return false;
        };
        let mut again = Vec::new();
        notice.encode(&mut again);
        assert!(input.starts_with(&again));
        true
    });
}

#[test]
fn fuzz_link_replies() {
    let frames = [ReplyStatus::Done, ReplyStatus::Behind].map(|status| {
        ReplyHeader {
            length: 4,
            id: 9,
            status,
        }
        .encode()
    });
    fuzz::check(&frames, |input| {
        let Some(bytes) = input.first_chunk() else {
            return false;
        };
        let Ok(header) = ReplyHeader::decode(bytes) else {
            return false;
        };
        assert!(header.encode() == *bytes && header.length as usize <= link::MAX_PAYLOAD);
        true
    });
}
