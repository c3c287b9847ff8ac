//! The valid files that fuzzing starts from, and the words that it may put into them.

use std::path::{Path, PathBuf};

use fastrand::Rng;
use persistfs::format::{Codec, registry};
use persistfs::value::Value;

use crate::documents::keyring;
use crate::values::{Kinds, random_map};

#[rustfmt::skip]
pub const TOKENS: &[&[u8]] = &[
    b"0", b"-1", b"4294967295", b"99999999999999999999", b"1e999", b"\xff\xff\xff\xff", b"\x7f\xff\xff\xff", b"\0", b"\n", b"\r",
    b"\r\n", b"\t", b" ", b"\"", b"'", b"\\", b"#", b";", b"=", b":", b"[", b"]", b"{", b"}", b"<a>", b"</a>", b"<!-- c -->", b"&#0;",
    b"r:1;", b"R:2;", b"&a ", b"*a", b"<<: ", b"- ", b"$VAR1", b"\xef\xbb\xbf", "é".as_bytes(), b"\xe9",
];

/// What `encode` never writes.
#[rustfmt::skip]
const HANDWRITTEN: &[(&str, &[u8])] = &[
    ("yaml", b"# c\nbase: &a {x: 1, y: [2, 3]}\nuse:\n  <<: *a\n  text: |\n    one\n  list:\n  - *a # c\n  - 'q'\n"),
    ("toml", b"# c\na.b = 1\n[t]\nl = [\n  1, # c\n  {x = 1979-05-27},\n]\n[[rows]]\ns = '''\nx'''\n[[rows]]\n"),
    ("json", b"// c\n{\"a\": [1, 2.50, /* c */ {\"b\": null},],\r\n \"\\u00e9\\ud83d\\ude00\": true, \"a\": {}}"),
    ("yaml", b"%YAML 1.2\n---\n? [k]\n: !t >-\n  a\n\n  b\nl:\n- - 1\n  - !!str 2\n- k: \"x\n    y\"\n  e:\n...\n---\n- {a, b: c}\n"),
    ("dumper", b"$VAR1 = {\n  'a' => [1, \"\\x{e9}\", undef],\n  b => bless({c => \\'d'}, 'E'),\n  'f' => $VAR1->{'a'}\n};\n"),
    ("phpser", b"a:5:{i:0;E:3:\"A:b\";i:1;r:2;i:2;C:1:\"B\":4:{i:1;}i:3;a:1:{i:0;d:0.5;}i:4;R:6;}"),
    ("msgpack", b"\x83\x01\xd6\xff\0\0\0\x01\xc4\x01k\xc7\x01\x05x\xc0\xdc\0\x01\xca\x3f\xc0\0\0"),
    ("cbor", b"\xd9\xd9\xf7\xbf\x01\xc2\x42\x01\0\x61t\xd8\x20\x9f\xf7\x7f\x61a\xff\xff\x41\xff\xf9\x3c\0\xff"),
    ("xml", b"<?xml version='1.0'?>\n<a k='v'>\n <b>1<!-- c -->2</b> <!-- d -->\n <b/>\n <c k=\"&amp;\"><![CDATA[x]]></c>\n <d>\n </d>\n</a>"),
    ("ini", b"; c\na=1\n[s] ; c\n  b = \"x\\\"\" ; c\n  c:\r\n[t]\nd = 'y'"),
    ("env", b"# c\nexport A=\"x\\$\" # c\nB='1\n2'\\ z\nC=\n"),
];

/// The files in a folder under `tests`, in order of their names.
pub fn files_in(folder: &str) -> Vec<(PathBuf, Vec<u8>)> {
    let entries = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests").join(folder).read_dir().into_iter().flatten();
    let paths = entries.map(|entry| entry.unwrap().path()).filter(|path| path.is_file());
    let mut files = Vec::from_iter(paths.map(|path| (path.clone(), std::fs::read(path).unwrap())));
    files.sort();
    files
}

pub fn contents_of(folder: &str) -> Vec<Vec<u8>> {
    files_in(folder).into_iter().map(|(_, bytes)| bytes).collect()
}

/// Random data as `codec` writes it, and as many files as people and other programs write them.
pub fn documents(codec: &Codec) -> Vec<Vec<u8>> {
    let (mut rng, keyring) = (Rng::with_seed(1), keyring());
    let random = |_| codec.format.approximate(&Value::Map(random_map(&mut rng, Kinds::ALL, 3)));
    let mut seeds = Vec::from_iter((0..20).map(random).filter_map(|value| codec.encode(&value, &keyring).ok()));
    let mut samples = contents_of("samples/legacy");
    samples.retain(|sample| registry::by_signature(sample).is_some_and(|format| Codec::plain(format) == *codec));
    let is_related = |name: &str| codec.layers.is_empty() && name == codec.format.family();
    samples.extend(HANDWRITTEN.iter().filter(|(name, _)| is_related(name)).map(|(_, text)| text.to_vec()));
    seeds.extend(samples.iter().cycle().take(20).cloned());
    seeds
}
