//! Data::Serializer's envelope, and what the formats inside it make of Perl's own output.

use persistfs::error::ErrorKind;
use persistfs::format::perl::{Envelope, Serializer};
use persistfs::format::{Format, Keyring};
use persistfs::value::{Op, Value};

use crate::real::*;
use crate::support::values::{json, path};

#[rustfmt::skip]
pub const SERIALIZERS: [&str; 12] = [
    "Data::Dumper", "Storable", "JSON", "JSON::Syck", "YAML", "YAML::Syck", "PHP::Serialization", "Bencode",
    "XML::Simple", "XML::Dumper", "Config::General", "FreezeThaw",
];

fn token(bytes: &[u8]) -> Envelope {
    Envelope::of_line(bytes).unwrap()
}

fn raw(serializer: &str, payload: &str) -> Vec<u8> {
    format!("^{serializer}||||^{payload}\n").into_bytes()
}

#[test]
fn every_envelope_opens_and_is_the_same_after_an_edit() {
    let mut options = vec![String::new(), "compress=1".into()];
    for cipher in ["Blowfish", "DES", "Rijndael"] {
        for (index, digester) in ["MD5", "SHA-1", "SHA-224", "SHA-256", "SHA-384", "SHA-512"].into_iter().enumerate() {
            options.push(format!("secret={SECRET} cipher={cipher} digester={digester} compress={}", index % 2));
        }
    }
    options.extend(SERIALIZERS.map(|name| format!("serializer={name}")));
    let endings =
        ["serializer encoding=hex", "serialize encoding=b64", "serializer portable=0", "serialize portable=0"];
    let dialects: Vec<String> =
        endings.iter().flat_map(|start| options.iter().map(move |own| format!("{start} {own}"))).collect();
    let dialects: Vec<&str> = dialects.iter().map(String::as_str).collect();
    let (data, ops) = ("+{ a => ['x', 'y'], b => 'five' }", [set("a/2", r#""z""#)]);
    for (dialect, bytes) in dialects.iter().zip(saved(&dialects, data)) {
        let document = open(dialect, &bytes).unwrap_or_else(|error| panic!("{dialect}: {error}"));
        assert_eq!(*document.value(), json(r#"{"a": ["x", "y"], "b": "five"}"#), "{dialect}");
        assert_eq!(document.is_secret(), dialect.contains("secret"));
        assert_eq!(token(edit(&*document, &ops).unwrap().bytes()), token(&bytes));
    }
    check_edit(&dialects, data, &ops, "join '', @{ $d->{a} }, $d->{b}", "xyzfive");
}

#[test]
fn the_samples_open_and_the_view_has_the_defaults() {
    let value = json(r#"{"a": [1, 2, 3], "b": 5}"#);
    assert_eq!(*open("serializer", &sample("serializer-encrypted.dat")).unwrap().value(), value);
    assert_eq!(Serializer.encode(&value, &Keyring::default()).unwrap(), sample("serializer-default.dat"));
    let from_empty = edit(&*open("serializer", b"").unwrap(), &[set("b", "5")]).unwrap().bytes().to_vec();
    for encrypted in [Serializer.encode(&value, &keyring(SECRET)).unwrap(), from_empty] {
        assert!(encrypted.starts_with(b"^Data::Dumper|Blowfish|SHA-256|hex|^"));
        let loaded = load_expression(&format!("serializer secret={SECRET}"), &encrypted);
        assert_eq!(run_all(&[format!("{loaded}->{{b}}")])[0], b"5");
    }
}

#[test]
fn a_missing_or_wrong_secret_and_a_failed_digest_say_so() {
    let bytes = saved(&[&format!("serializer secret={SECRET}")], "['hunter2' x 20]").remove(0);
    let wrong = (0..600).map(|attempt| keyring(&format!("wrong{attempt}")));
    for keyring in wrong.chain([Keyring::default()]) {
        let error = Serializer.open(bytes.clone().into(), &keyring).map(drop).unwrap_err();
        assert!(error.kind() == ErrorKind::Denied && error.to_string().contains("--secret-file"), "{error}");
    }
    let mut damaged = bytes.clone();
    let at = damaged.len() - 100;
    damaged[at] = if damaged[at] == b'0' { b'1' } else { b'0' };
    assert!(refusal(open("serializer", &damaged)).starts_with("the digest does not match"));
}

#[test]
fn unsupported_steps_are_refused_by_name() {
    for (token, name) in [
        ("^Sereal|||hex|^00", "serializer Sereal"),
        ("^Storable|||hex|Compress::LZW^00", "compressor Compress::LZW"),
        ("^Storable|GOST|MD5|hex|^00", "cipher GOST"),
        ("^Storable|DES|Tiger|hex|^00", "digester Tiger"),
        ("^Storable|||b32|^00", "encoding b32"),
    ] {
        assert!(Serializer.has_signature(token.as_bytes()));
        assert!(refusal(open("serializer", token.as_bytes())).contains(&format!("{name} is not supported")), "{token}");
    }
    for name in ["Convert::Bencode", "Convert::Bencode_XS"] {
        assert_eq!(*open("serializer", &raw(name, "d1:ai1ee")).unwrap().value(), json(r#"{"a": 1}"#));
    }
}

#[test]
fn lines_are_records_that_perl_reads_and_not_one_hash() {
    let mut dialects =
        SERIALIZERS.map(|name| format!("serialize serializer={name} secret={SECRET} encoding=b64")).to_vec();
    dialects.extend(["serialize portable=0".into(), "serialize serializer=JSON portable=0".into()]);
    let dialects: Vec<&str> = dialects.iter().map(String::as_str).collect();
    let (record, keyring) = (json(r#"{"text": "two\nlines", "at": {"k": "v"}}"#), keyring(SECRET));
    let mut programs = Vec::new();
    for (dialect, first) in dialects.iter().zip(saved(&dialects, "+{ text => 'one' }")) {
        let envelope = token(&first);
        assert_eq!(envelope.decode_line(&first, &keyring).unwrap(), json(r#"{"text": "one"}"#));
        let second = envelope.encode_line(&record, &keyring).unwrap();
        assert_eq!(envelope.decode_line(&second, &keyring).unwrap(), record, "{dialect}");
        programs.push(format!("{}->{{text}}", load_expression(dialect, &second)));
        let log = [first, second].join(&b'\n');
        assert!(!Serializer.has_signature(&log) && refusal(open(dialect, &log)).contains("--log"), "{dialect}");
    }
    assert_eq!(run_all(&programs), vec![b"two\nlines"; dialects.len()]);
    assert!(refusal(token(b"^YAML||||^").encode_line(&record, &keyring)).contains("one line"));
    assert!(
        ["plain", "^a|b^", "^(a|b|c|d|e)^", "^Storable|||hex|"]
            .iter()
            .all(|line| Envelope::of_line(line.as_bytes()).is_none())
    );
}

/// Requires that we read each payload as its module does, also after an edit elsewhere.
fn check_reads_as_perl(serializer: &str, files: &[Vec<u8>]) {
    let mut cases = Vec::new();
    for bytes in files {
        let document = open("serializer", bytes).unwrap_or_else(|error| panic!("{}: {error}", bytes.escape_ascii()));
        let mut wanted = document.value().clone();
        wanted.apply(&set("added", r#""x""#)).unwrap();
        cases.push((edit(&*document, &[set("added", r#""x""#)]).unwrap().bytes().to_vec(), wanted));
        cases.push((bytes.clone(), document.value().clone()));
    }
    crate::generated::check_perl_agrees(&format!("serializer serializer={serializer}"), &cases);
}

#[test]
fn each_payload_reads_as_its_module_reads_it() {
    let data = r##"my $list = [1, 'x y', { p => 1.5 }];
        +{ list => $list, same => $list, users => { ann => { id => 1 }, bob => { id => 2 } }, only => { one => { k => 'v' } },
           zip => '007', text => "l1\nl2 #\$\"'<&>\\", city => "Z\xc3\xbcrich", pad => ' a ', empty => '', big => 12345678901 }"##;
    for name in SERIALIZERS {
        check_reads_as_perl(name, &saved(&[&format!("serializer serializer={name} portable=0")], data));
    }
}

#[test]
fn handwritten_config_and_xml_read_as_their_modules_read_them() {
    let configs = [
        "# comment\na = 1\nb=2 # why\nc \"  q \"\nd\ne one \\\n   two\n/* gone\n too */\nf x /* y */\ng \\#1\r\n",
        "<dir /srv>\n k v\n</dir>\n<dir \"a b\">\n k w\n</dir>\n<\"x y\">\n</\"x y\">\n<twice>\n</twice>\n<twice>\n a 1\n</twice>\n",
        "<a>\n  t <<END\n  one\n    two # kept\n  END\n</a>\n<empty/>\n",
    ];
    check_reads_as_perl("Config::General", &configs.map(|text| raw("Config::General", text)));
    let documents = [
        "<?xml version='1.0'?>\n<config a='1'><b>x &amp; &#233;<![CDATA[<y>]]></b><c k='v'>text</c><d/><!-- gone --></config>\n",
        "<opt><m><anon>1</anon><anon>2</anon></m><u><name>a b</name><v>1</v></u><u name='2'/></opt>\n",
    ];
    check_reads_as_perl("XML::Simple", &documents.map(|text| raw("XML::Simple", text)));
    let with_dtd = run_all(&[
        "Data::Serializer->new(serializer => 'XML::Dumper', options => { dtd => 1 })->serialize({ a => [1] })".into(),
    ]);
    check_reads_as_perl("XML::Dumper", &with_dtd);
}

#[test]
fn entities_and_includes_are_refused() {
    let declared = "<!DOCTYPE opt [<!ENTITY e 'text'>]><opt a='&e;'/>";
    for (name, text) in [("XML::Simple", declared), ("XML::Simple", "<opt>&e;</opt>"), ("XML::Dumper", declared)] {
        assert!(refusal(open("serializer", &raw(name, text))).contains("never expanded"), "{text}");
    }
    let said = refusal(open("serializer", &raw("Config::General", "a 1\n<<include other.conf>>\n")));
    assert!(said.starts_with("line 2, column 1: other files are never included"), "{said}");
}

#[test]
fn what_a_payload_cannot_hold_is_refused_early_with_its_key_and_without_its_value() {
    let binary = Value::Bytes(b"hunter2\xFF\0".as_slice().into());
    for (name, value) in [
        ("XML::Simple", json(r#"["hunter2"]"#)),
        ("XML::Simple", json(r#"[{"name": "hunter2"}, {"name": "b"}]"#)),
        ("XML::Dumper", json(r#""hunter2\u0001""#)),
        ("XML::Dumper", binary.clone()),
        ("YAML", binary),
        ("Config::General", json(r#"[["hunter2"], 1]"#)),
        ("JSON::Syck", json(r#""hunter2\u0001""#)),
        ("PHP::Serialization", json("1e30")),
        ("Bencode", json(r#"["hunter2", null]"#)),
    ] {
        let bytes = saved(&[&format!("serializer serializer={name} secret={SECRET}")], "+{ a => 1 }").remove(0);
        let document = open("serializer", &bytes).unwrap();
        let early = document
            .payload_format()
            .unwrap()
            .encode(&Value::Map([("k", value.clone())].into_iter().collect()), &Keyring::default());
        for said in [refusal(early), refusal(edit(&*document, &[Op::Set(path("k"), value)]))] {
            assert!(said.starts_with("key k") && !said.contains("hunter2"), "{name}: {said}");
        }
    }
}

#[test]
fn yaml_keeps_perls_tags_and_anchors_and_spells_null_and_false_for_perl() {
    let dialects = ["serializer serializer=YAML", "serializer serializer=YAML::Syck"];
    let data = "my $o = bless { x => 1 }, 'Point'; +{ a => $o, b => $o, empty => {}, none => [], word => 'null?' }";
    let ops =
        [set("a/x", "null"), set("word", "false"), set("empty/k", r#"{"a b": ["c: d"]}"#), set("none/0", "[null]")];
    let question = "join ',', $d->{a} == $d->{b}, $d->{b}{x} // 'undef', $d->{word}, $d->{empty}{k}{'a b'}[0], $d->{none}[0][0] // 'undef'";
    check_edit(&dialects, data, &ops, question, "1,undef,0,c: d,undef");
    let bytes = saved(&["serializer serializer=YAML portable=0"], data).remove(0);
    let edited = edit(&*open("serializer", &bytes).unwrap(), &ops).unwrap();
    assert!(String::from_utf8_lossy(edited.bytes()).contains("!!perl/hash:Point"));
}

#[test]
fn a_record_stored_over_a_longer_one_says_where_it_ends() {
    let raw = ["Data::Dumper", "Storable", "FreezeThaw", "Bencode", "PHP::Serialization"];
    let mut dialects = raw.map(|name| format!("serializer serializer={name} portable=0")).to_vec();
    dialects.extend(["serializer", "serializer encoding=b64 compress=1", "nfreeze", "store"].map(String::from));
    let dialects: Vec<&str> = dialects.iter().map(String::as_str).collect();
    let (old, new) = (saved(&dialects, "+{ a => [1 .. 50] }"), saved(&dialects, r#"+{ a => "x\ny" }"#));
    for ((dialect, old), new) in dialects.iter().zip(old).zip(new) {
        let (format, overwritten) = (format_of(dialect), [&new, &old[new.len()..]].concat());
        assert_eq!(format.complete_length(&overwritten), Some(new.len()), "{dialect}");
        assert!((0..new.len()).all(|cut| format.complete_length(&new[..cut]).is_none()), "{dialect}");
    }
    // Nothing tells more YAML, or another statement, from an old tail.
    assert_eq!(Serializer.complete_length(b"^YAML||||^---\na: 1\n\nb: 2\n"), None);
    assert_eq!(format_of("dumper").complete_length(b"$VAR1 = [[], []];\n$VAR1->[1] = $VAR1->[0];\n"), None);
}
