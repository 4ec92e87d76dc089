//! Reads back what a request is about, from the form in which its pool sends it.

use crate::protocol::link::RequestKind;
use crate::protocol::{KeyBuffer, decode_key};
use crate::proxy::request::Request;

/// The words of a command's line.
fn words(request: &Request) -> impl Iterator<Item = &[u8]> {
    let bytes = request.payload.first_part();
    let line = &bytes[..memchr::memchr(b'\n', bytes).unwrap_or(bytes.len())];
    let line = line.strip_suffix(b"\r").unwrap_or(line);
    line.split(|byte| *byte == b' ')
        .filter(|word| !word.is_empty())
}

/// The key under which the request's item is stored.
pub fn item_key<'a>(request: &'a Request, buffer: &'a mut KeyBuffer) -> &'a [u8] {
    if request.kind != RequestKind::Command {
        return request.written_key();
    }
    let mut words = words(request);
    let is_meta = matches!(words.next(), Some([b'm', _]));
    let key = words.next().unwrap_or_default();
    if is_meta && words.any(|flag| flag[0] == b'b') {
        decode_key(key, buffer).unwrap_or(key)
    } else {
        key
    }
}

/// Whether the request's client wanted the key's present value gone. An `add` does not: it is how
/// clients take locks. Nor does the failure of an `incr` or a `touch` make a value stale.
pub fn replaces_value(request: &Request) -> bool {
    if request.kind != RequestKind::Command {
        return request.kind == RequestKind::Discard;
    }
    let mut words = words(request);
    match words.next().unwrap_or_default() {
        b"set" | b"replace" | b"cas" | b"append" | b"prepend" | b"delete" | b"md" => true,
        b"ms" => !words
            .skip(1)
            .any(|flag| matches!(flag, [b'M', b'E' | b'e', ..])),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::MAX_KEY;

    #[test]
    fn a_command_gives_its_key_and_whether_it_replaces_a_value() {
        for (command, key, replaces) in [
            ("set k 0 0 3\r\nb b\r\n", "k", true),
            ("delete  b noreply\n", "b", true),
            ("delete k\tx\r\n", "k\tx", true),
            ("md YSBi q b\r\n", "a b", true),
            ("ms ME 1\r\nb\r\n", "ME", true),
            ("ms k 1 ME\r\nb\r\n", "k", false),
            ("add k 0 0 1\r\nb\r\n", "k", false),
            ("incr k 1\r\n", "k", false),
            ("mg YSBi b v N30\r\n", "a b", false),
        ] {
            let mut request = Request::default();
            request.kind = RequestKind::Command;
            request.payload.replace(command.as_bytes());
            assert_eq!(
                item_key(&request, &mut [0; MAX_KEY]),
                key.as_bytes(),
                "{command}"
            );
            assert_eq!(replaces_value(&request), replaces, "{command}");
        }
    }
}
