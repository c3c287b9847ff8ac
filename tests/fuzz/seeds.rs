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
    ("dotenv", b"A=\"${B} $(c \"d\")\\n\"\nset -a\nL=(\n a\n)\nA = b c # d\nP=x \\\n y\nQ='it\\'s'\n"),
    ("properties", b"! c\na\\ b : \\u00e9\\\n  x\nc d\ne\n\\\nc=\\"),
    ("generic-ini", b"[s]\nflag ; c\na = 1\n[t]\n!include x\nb = 1 \\\n 2\n[s]\na = 2\na = 3\n"),
    ("php-ini", b"a = E_ALL & ~1\n[s]\nb[] = \"x\n${y}\" z 'w';c\nb[] = On\nd = \"C:\\\"\n"),
    ("gitconfig", b"[a]\n\tb\n\tc = \"x\" \\\n y ; c\n[a \"b\"] d = 1\n[A.c]\n\te = \\t\n[a]\n\tC = 2\n"),
    ("configparser", b"[s]\na =\n  x\n  # c\n\n  y\nb: %(a)s\n[t]\n  c = 1\n  d\n"),
    ("supervisor", b"[program:a] ; c\nb = x ; c\n  y # c\n\n  ; c\n  z\nc = ;c\nd=%(n)02d\n"),
    ("npmrc", b"; c\n@a:b=x\\#y # c\nc = \"x\\n\"\nd[]='1'\nd[]=2\nflag\n[s]\ne=\n"),
    ("postgresql", b"# c\na = 1GB # c\nb.c 'it''s \\101\\n'\ninclude 'x'\ninclude='y'\n"),
    ("yaml-parts", b"a: &a {x: 1}\nb: 2 # c\nc:\n- 1\n- k: *a\n  l: |\n    text that is long\n- 3\n- 4\n- 5\nd: 'q'\ne:\n  <<: *a\nf: !t\n  g: [1]\n  h: 1\n  i: 2\n  j: a\n   b\n  k:\n  l: 1\nm: 1\nn: 2\no: 3\n"),
    ("systemd", b"[Unit]\nA=x \\\n# c\n y\nA=%i\n[Route]\nB=\n[Route]\nB=1\n[Unit]\nC=\\\n"),
    ("mysql", b"!include x\n[s]\nskip-a\nb = \"x#\\n\" # c\n[S]\nb='y'\n"),
    ("samba", b"[global]\n  a b = x \\\n  y\n  AB = 2\n"),
    ("desktop", b"[Desktop Entry]\nName[de]=\\sa\\;b; \nc=\n"),
    ("editorconfig", b"root = true\n[*.[ch]] # c\na = b ; c\n"),
    ("openssl", b"a = .\n.include x\n[ s ]\nb = $a/\"x #\" \\\n y # c\n"),
    ("json", b"{\"a\": [NaN, -Infinity]}"),
    ("plist", b"bplist00\xd3\x01\x02\x03\x04\x0c\x0dQaQbQc\xa7\x05\x06\x07\x08\x09\x0a\x0b\x10\x01\x13\xff\xff\xff\xff\xff\xff\xff\xff\x23\x3f\xe0\0\0\0\0\0\0\x09a\0\xe9Ax\x80\x013A\xc1\xde\x0c\x40\0\0\0\xd1\x01\x01\x08\x0f\x11\x13\x15\x1d\x1f\x2812579B\0\0\0\0\0\0\x01\x01\0\0\0\0\0\0\0\x0e\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0E"),
    ("plist", b"<plist><dict>\n <key>a</key><array><real>1</real><data>AA==</data><date>2020-01-01T00:00:00Z</date></array>\n <key>b</key><!-- c --><true/>\n <key>a</key><dict/>\n</dict></plist>"),
    ("json5", b"// c\n{a: 'x\\\ny\\x41', 'b': [0x1F, +.5, 5., -NaN,],\xc2\xa0$\\u0063: {d: \"\\'\"}}"),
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
    let is_related =
        |name: &str| codec.layers.is_empty() && [codec.format.name(), codec.format.family()].contains(&name);
    samples.extend(HANDWRITTEN.iter().filter(|(name, _)| is_related(name)).map(|(_, text)| text.to_vec()));
    seeds.extend(samples.iter().cycle().take(20).cloned());
    seeds
}
