use persistfs::limits::MAX_DEPTH;

use crate::support::properties::{self, check, edits};
use crate::support::values::Kinds;
use crate::support::with_daemon_stack;
use crate::*;

const KINDS: Kinds = Kinds { odd_numbers: false, classes: false, datetime: false, ..Kinds::ALL };

/// Describes each file, and writes it again in its own way.
const PYTHON: &str = r#"
import struct, sys, cbor2, msgpack
def describe(value):
    if value is None: return 'n'
    if isinstance(value, bool): return 'b%d' % value
    if isinstance(value, int): return 'i%d' % value
    if isinstance(value, float): return 'nan' if value != value else 'd' + struct.pack('>d', value).hex()
    if isinstance(value, (str, bytes)): return 's' + (value.encode() if isinstance(value, str) else value).hex()
    entries = value.items() if isinstance(value, dict) else enumerate(value)
    return '{%s}' % ''.join('%s=%s,' % (str(key).encode().hex(), describe(child)) for key, child in entries)
library = cbor2 if sys.argv[1] == 'cbor' else msgpack
for line in sys.stdin:
    value = library.loads(bytes.fromhex(line))
    print(describe(value), library.dumps(value).hex())
"#;

fn python(code: &str, input: &[u8]) -> Vec<u8> {
    let code = format!(
        "import sys, datetime, cbor2, msgpack\ndata = sys.stdin.buffer.read()\nout = sys.stdout.buffer.write\n{code}"
    );
    run("/usr/bin/python3", &["-c", &code], input)
}

/// Random values, each encoded and then edited a few times.
fn edited_files(name: &str, kinds: Kinds) -> (Vec<Vec<u8>>, Vec<Value>) {
    let mut cases = Vec::new();
    check(400, (properties::map(kinds, 3), edits(kinds, 0..4)), |(value, edits)| {
        let mut document = open(name, encode(name, &value).unwrap());
        let mut wanted = document.value().clone();
        for change in edits {
            let op = [change.op(document.value())];
            wanted = applied(document.value(), &op);
            document = edit(&document, &op).unwrap();
        }
        // Other programs judge all files at once, so this is what lets a failure shrink.
        assert!(name == "bencode" || *open(name, document.bytes()).value() == wanted);
        cases.push((document.bytes().to_vec(), wanted));
    });
    cases.into_iter().unzip()
}

#[test]
fn python_agrees_on_msgpack_and_cbor_both_ways() {
    for name in ["msgpack", "cbor"] {
        let (files, values) = edited_files(name, KINDS);
        for (line, value) in run_on_each("/usr/bin/python3", &["-c", PYTHON, name], &files).iter().zip(values) {
            let (description, rewritten) = line.split_once(' ').unwrap();
            assert_eq!(description, describe(&value), "{name}");
            assert_eq!(*open(name, hex::decode(rewritten).unwrap()).value(), value, "{name}");
        }
    }
}

#[test]
fn perl_accepts_our_bencode_as_canonical() {
    let (files, values) = edited_files("bencode", Kinds { null: false, ..KINDS });
    // Perl's module cannot tell a string of digits from an integer when writing, so it only reads.
    let code = r#"use Bencode 'bdecode';
        sub leaves { my $v = shift; ref $v eq 'HASH' ? map { leaves($v->{$_}) } keys %$v : ref $v ? map { leaves($_) } @$v : $v }
        while (<STDIN>) { chomp; print join(',', sort map { unpack 'H*', $_ } leaves(bdecode(pack 'H*', $_))), "\n" }"#;
    fn leaves(value: &Value) -> Vec<String> {
        match value {
            Value::Bool(flag) => vec![hex::encode(u8::from(*flag).to_string())],
            _ if value.is_container() => value.children().flat_map(|(_, child)| leaves(child)).collect(),
            _ => vec![hex::encode(value.scalar_bytes())],
        }
    }
    for (line, value) in run_on_each("perl", &["-e", code], &files).iter().zip(values) {
        let mut wanted = leaves(&value);
        wanted.sort();
        assert_eq!(*line, wanted.join(","));
    }
    let written = run("perl", &["-MBencode=bencode", "-e", "print bencode({b => [1, -2, 'x'], a => {}})"], b"");
    assert_eq!(*open("bencode", written).value(), json(r#"{"a": {}, "b": [1, -2, "x"]}"#));
}

#[test]
fn bencode_keeps_binary_keys_and_refuses_null() {
    let document = open("bencode", b"d1:bi1e2:\xff\x00i123456789012345678901234567890ee\n");
    assert_eq!(*document.value(), json(r#"{"b": 1, "0xff00": 123456789012345678901234567890}"#));
    let changed = edit(&document, &[set("0xff00", "2"), set("a", "true"), set("c", "1.5")]).unwrap();
    assert_eq!(changed.bytes().as_ref(), b"d1:ai1e1:bi1e1:c3:1.52:\xff\x00i2ee\n");
    assert_refused(edit(&document, &[set("b", "[null]")]), "key b/0: bencode has no null");
    assert_refused(try_open("bencode", "d1:ai03ee"), "key a: at byte 8, an integer");
}

#[test]
fn msgpack_keeps_extensions_timestamps_and_key_types() {
    let value = "{'ids': {1: 'a', -2: 'b'}, 'ext': msgpack.ExtType(5, b'xy'), 'at': msgpack.Timestamp(86400, 5000000)}";
    let document = open("msgpack", python(&format!("out(msgpack.dumps({value}))"), b""));
    assert_eq!(document.value().at(&path("at")), Some(&Value::DateTime("1970-01-02T00:00:00.005Z".into())));
    assert_eq!(document.value().at(&path("ext/__EXT__")), Some(&json("5")));
    let ops = [
        Op::Set(path("copy"), document.value().clone()),
        set("ids", r#"{"1": "c", "7": "d"}"#),
        set("ext/__EXT__", "6"),
        Op::Set(path("at"), Value::DateTime("2600-01-01T00:00:00Z".into())),
    ];
    let wanted = format!(
        "{{'ids': {{1: 'c', 7: 'd'}}, 'ext': msgpack.ExtType(6, b'xy'), 'at': msgpack.Timestamp(19880899200), 'copy': {value}}}"
    );
    let check = format!("read = msgpack.loads(data, strict_map_key=False); assert read == {wanted}, read");
    python(&check, edit(&document, &ops).unwrap().bytes());
    assert_refused(encode("msgpack", &json(r#"{"n": 18446744073709551616}"#)), "key n: MessagePack's integers");
    assert_refused(encode("msgpack", &json(r#"{"n": 0.12345678901234567890123}"#)), "key n: a 64-bit float");
    assert_refused(try_open("msgpack", b"\x82\x01\xc0\xa11\xc0"), "key 1: two keys");
    assert_refused(try_open("msgpack", b"\x81\x90\xc0"), "cannot be a file name");
}

#[test]
fn cbor_keeps_tags_big_integers_and_dates() {
    let numbers = "[2**64 - 1, 2**64, -2**64, -2**64 - 1, 10**40, -10**40, -2**128, 256**20]";
    let value = format!(
        "{{'n': {numbers}, 'tag': cbor2.CBORTag(4000, [1]), 'u': cbor2.undefined, \
         'at': datetime.datetime(2001, 2, 3, tzinfo=datetime.timezone.utc)}}"
    );
    let written = python(&format!("out(cbor2.dumps({value}))"), b"");
    let document = open("cbor", &written);
    let digits = String::from_utf8(python(&format!("print({numbers})"), b"")).unwrap();
    assert_eq!(document.value().at(&path("n")), Some(&json(&digits)));
    assert_eq!(document.value().at(&path("at")), Some(&Value::DateTime("2001-02-03T00:00:00Z".into())));
    assert_eq!(encode("cbor", document.value()).unwrap(), written);
    let changed = edit(&document, &[set("tag/__VALUE__/0", "2")]).unwrap();
    assert_eq!(changed.bytes().as_ref(), python(&format!("out(cbor2.dumps({}))", value.replace("[1]", "[2]")), b""));
    let shared = python("l = []; out(cbor2.dumps([l, l], value_sharing=True))", b"");
    assert_refused(try_open("cbor", shared), "value sharing");
}

#[test]
fn edits_keep_unusual_spellings_elsewhere() {
    for (name, before, after) in [
        // A 16-bit count, a padded integer and a 32-bit float.
        ("msgpack", "de0003a161cd0001a162ca3fc00000a16301", "de0003a161cd0001a162ca3fc00000a16302"),
        // The self-description tag, an open-ended map, a padded integer and text in pieces.
        ("cbor", "d9d9f7bf616119000161627f61786179ff616301ff", "d9d9f7bf616119000161627f61786179ff616302ff"),
        // Keys out of order.
        ("bencode", &hex::encode("d1:zi0e1:ci1ee"), &hex::encode("d1:zi0e1:ci2ee")),
    ] {
        let changed = edit(&open(name, hex::decode(before).unwrap()), &[set("c", "2")]).unwrap();
        assert_eq!(hex::encode(changed.bytes()), *after);
    }
}

#[test]
fn depth_and_false_lengths_are_refused() {
    with_daemon_stack(|| {
        for (name, start, leaf, end) in [
            ("msgpack", &b"\x91"[..], &b"\0"[..], &b""[..]),
            ("cbor", b"\x81", b"\0", b""),
            ("bencode", b"l", b"0:", b"e"),
        ] {
            let nested = |depth: usize| [start.repeat(depth), leaf.to_vec(), end.repeat(depth)].concat();
            assert_eq!(open(name, nested(MAX_DEPTH)).value().depth(), MAX_DEPTH);
            assert_refused(try_open(name, nested(MAX_DEPTH + 1)), "nested deeper");
            assert_refused(try_open(name, nested(1).repeat(2)), "more data follows");
        }
    });
    assert_refused(try_open("msgpack", b"\xdd\xff\xff\xff\xff"), "cut off");
    assert_refused(try_open("cbor", b"\x5b\xff\xff\xff\xff\xff\xff\xff\xff"), "cut off");
    assert_refused(try_open("bencode", "99999999999999999999999:"), "cut off");
}
