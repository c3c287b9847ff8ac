//! The parsers that only a Data::Serializer envelope leads to. Their input is the bare text, since
//! mutating an envelope's token and hex would seldom reach them.

use persistfs::format::perl::{Envelope, Serializer};
use persistfs::format::{Format, Keyring};
use persistfs::value::Value;

#[rustfmt::skip]
pub const SEEDS: &[(&str, &str, &[&[u8]])] = &[
    ("denter", "Data::Denter", &[
        b"%\n    a => x\n    b => @\n        ?\n        \"%e9\"\n# c\n    c => <<EOV-\n1\n2\nEOV\n    d => <<END\n",
        b"@A::B\n    %(REF00001)\n\t<<EOK- => 1\nk\nEOK\n    \\%(*REF00001-1)\n    $U\n        x\n",
    ]),
    ("taxi", "Data::Taxi", &[
        b"<taxi ver=\"1.00\"><hashref id=\"0\"><scalar name=\"some key\" value=\"a longer text&#38;\n\xe9\"/></hashref></taxi>",
        b"<?xml?><taxi ver=\"1.00\"><arrayref class=\"A\"><scalarref id=\"1\"><scalar value=\"\"/></scalarref>\
          <scalarref id=\"1\" redundant=\"1\"/><hashref tied=\"T\"/></arrayref></taxi>\n",
    ]),
    ("wrest", "Config::Wrest", &[
        b"# c\n@set v 1\na = '%41%{17C}' # c\n<b>\n\tk\n</>\n[l]\n\tx\n\t@reference b\n[/l]\n@reference r l->0\n",
        b"@option UseQuotes 0\r\na 1\r\n@option Escapes 0\r\n[l]\r\n'x'\r\n[/]\r\na %41\r\n",
    ]),
    ("convert-bencode", "Convert::Bencode", &[b"di1e1:ai02eli007ei1\ne2:-1e3:zipdee"]),
];

pub fn sealed(serializer: &str, text: &[u8]) -> Vec<u8> {
    format!("^{serializer}|||hex|^{}", hex::encode(text)).into()
}

/// The input is read as a PPMd stream, and must itself come back whole from one.
pub fn ppmd(input: &[u8], _: &mut fastrand::Rng) -> bool {
    let choice = Envelope::choose("Bencode|||hex|Compress::PPMd|no-token", &Keyring::default()).unwrap();
    let keyring = Keyring { envelope: Some(choice.into()), ..Keyring::default() };
    let _ = Serializer.open(hex::encode(input).into(), &keyring);
    let value = Value::List(vec![Value::text_or_bytes(input)].into());
    let written = Serializer.encode(&value, &keyring).unwrap();
    assert_eq!(*Serializer.open(written.into(), &keyring).unwrap().value(), value);
    true
}

pub fn ppmd_seeds() -> Vec<Vec<u8>> {
    let line = include_str!("../samples/serializers/ppmd.serializer");
    vec![hex::decode(line.trim_end().rsplit('^').next().unwrap()).unwrap()]
}
