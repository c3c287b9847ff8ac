//! The rarer steps of Data::Serializer's envelope, and choosing one with `--envelope`.

use persistfs::error::ErrorKind;
use persistfs::format::Format;
use persistfs::format::perl::{Envelope, Serializer};
use persistfs::value::{Op, Step};

use crate::real::*;
use crate::support::mount::Mount;
use crate::support::values::{json, path};

fn stored(name: &str) -> Vec<u8> {
    sample(&format!("../serializers/{name}"))
}

#[test]
fn every_cipher_and_digester_is_read_and_kept() {
    let ciphers = "Crypt::Blowfish Cipher::Blowfish Cipher::DES DES_EDE3 Cipher::DES_EDE Cipher::AES Crypt::Cipher::AES \
        CAST5 Cipher::CAST5 Cipher::IDEA Twofish Cipher::Twofish Cipher::Camellia Cipher::Serpent";
    let digesters = "SHA SHA3 SHA3-224 SHA3-256 SHA3-384 SHA3-512 MD2 MD4 CRC CRC-32 Whirlpool";
    let dialects: Vec<String> = (ciphers.split(' ').zip(digesters.split(' ').cycle()))
        .map(|(cipher, digester)| format!("serializer secret={SECRET} cipher={cipher} digester={digester}"))
        .collect();
    let dialects: Vec<&str> = dialects.iter().map(String::as_str).collect();
    let (data, ops) = ("+{ a => 'x' }", [set("b", r#""y""#)]);
    for (dialect, bytes) in dialects.iter().zip(saved(&dialects, data)) {
        let edited = edit(&*open(dialect, &bytes).unwrap_or_else(|error| panic!("{dialect}: {error}")), &ops).unwrap();
        assert_eq!(Envelope::of_line(edited.bytes()), Envelope::of_line(&bytes));
        let with_wrong_secret = Serializer.open(bytes.into(), &keyring("wrong")).map(drop).unwrap_err();
        assert_eq!(with_wrong_secret.kind(), ErrorKind::Denied, "{dialect}");
    }
    check_edit(&dialects, data, &ops, "$d->{a} . $d->{b}", "xy");
}

#[test]
fn the_old_header_is_read_and_kept_with_a_fresh_vector() {
    let secret = String::from_utf8(stored("secret")).unwrap();
    let (secret, mut edited) = (secret.trim_end(), Vec::new());
    for cipher in ["Blowfish", "Rijndael"] {
        let bytes = stored(&format!("randomiv-{cipher}.serializer"));
        let document = Serializer.open(bytes.clone().into(), &keyring(secret)).unwrap();
        assert_eq!(document.value().at(&path("zip")), Some(&json(r#""007""#)));
        let new = edit(&*document, &[set("zip", r#""008""#)]).unwrap();
        assert_eq!(Serializer.open(new.bytes().clone(), &keyring(secret)).unwrap().value(), new.value());
        let body =
            |line: &[u8]| hex::decode(line.rsplit(|byte| *byte == b'^').next().unwrap().trim_ascii_end()).unwrap();
        assert!(body(new.bytes()).starts_with(b"RandomIV") && body(new.bytes())[..16] != body(&bytes)[..16]);
        edited.push(hex::encode(body(new.bytes())));
    }
    // Today's Crypt::CBC fails on this header, so it is given the key and the vector.
    let decrypt = |(data, (cipher, key, block)): (&String, (&str, usize, usize))| {
        format!(
            "require Crypt::CBC; use Digest::MD5 'md5'; my ($key, $data) = (md5('{secret}'), unhex('{data}'));
            $key .= md5($key) for 1..3;
            Crypt::CBC->new(-cipher => '{cipher}', -key => substr($key, 0, {key}), -literal_key => 1, -header => 'none',
                -iv => pack('a{block}', substr $data, 8, 8))->decrypt(substr $data, 16) =~ /'zip' => '008'/"
        )
    };
    let programs: Vec<String> = edited.iter().zip([("Blowfish", 56, 8), ("Rijndael", 32, 16)]).map(decrypt).collect();
    assert_eq!(run_all(&programs), [b"1"; 2]);
}

#[test]
fn ppmd_is_written_as_the_module_writes_it_and_must_be_whole() {
    let bytes = stored("ppmd.serializer");
    let document = open("serializer", &bytes).unwrap();
    assert_eq!(document.value().at(&path("cart/total")), Some(&json("12")));
    let longer = edit(&*document, &[set("more", "1")]).unwrap();
    assert_eq!(*edit(&*longer, &[remove("more")]).unwrap().bytes(), bytes);
    let line = bytes.trim_ascii_end();
    for length in ("^Data::Dumper|||hex|Compress::PPMd^".len()..line.len()).step_by(2) {
        assert!(refusal(open("serializer", &line[..length])).contains("does not decompress"), "cut at {length}");
    }
    assert!(refusal(open("serializer", &[line, b"00"].concat())).contains("more follows"));
}

#[test]
fn convert_bencode_has_integers_for_all_strings_of_digits() {
    let text = "di1e1:ai10ei12\ne3:lowi-4e3:zipi007ee";
    let document = open_payload("Convert::Bencode", text).unwrap();
    assert_eq!(*document.value(), json(r#"{"1": "a", "10": "12\n", "low": -4, "zip": "007"}"#));
    assert!(document.warnings().is_empty());
    let edited =
        edit(&*document, &[Op::Set(vec![Step::Key("02".into())], json(r#"{"n": -1, "z": "00"}"#)), set("a", "5")])
            .unwrap();
    assert_eq!(payload(&*edited), "di02ed1:n2:-11:zi00eei1e1:ai10ei12\ne1:ai5e3:lowi-4e3:zipi007ee");
    for text in ["d3:zipi007ee", "di1e1:ae"] {
        assert!(refusal(open_payload("Bencode", text)).contains("at byte"));
    }
    assert!(refusal(open_payload("Convert::Bencode", "di1e1:a1:11:be")).contains("two keys"));
}

const PERL: &str = "perl -MData::Serializer -e '$SIG{__WARN__} = sub {};'";

#[test]
fn the_option_shapes_views_new_files_and_conversions_but_no_old_file() {
    let mut mount = Mount::unmounted(&[("app.yaml", "port: 80 # public\n")]);
    mount.put("old.serializer", sample("serializer-default.dat"));
    mount.sh(&format!("echo {SECRET} > secret"));
    let (token, secret) = ("Storable|Twofish|SHA3-256|b64|Compress::Zlib", mount.root.join("secret"));
    mount.start(&["--envelope", token, "--secret-file", secret.to_str().unwrap(), "--format", "serializer"]);
    mount.sh("mkdir mnt/new; echo 80 > mnt/new/port; echo 6 > mnt/old/b; cp mnt/app.serializer view");
    let perl = format!("{PERL} -e '$s = Data::Serializer->new(secret => q({SECRET}), encoding => q(b64));'");
    mount.sh(&format!("{perl} -e '$s->store({{ port => 81 }}, q(saved))'; cp saved mnt/app.serializer"));
    mount.stop();
    assert_eq!(mount.stored("app.yaml"), "port: 81 # public\n");
    assert!(mount.stored("old.serializer").starts_with("^Data::Dumper|||hex|^"));
    let convert = format!("persistfs convert --secret-file secret --envelope '^{token}^'");
    mount.sh(&format!("{convert} store/app.yaml a.serializer; {convert} store/old.serializer b.serializer"));
    for (file, key, value) in [
        ("view", "port", "80"),
        ("store/new.serializer", "port", "80"),
        ("a.serializer", "port", "81"),
        ("b.serializer", "b", "6"),
    ] {
        assert!(mount.sh(&format!("cat {file}")).starts_with(&format!("^{token}^")), "{file}");
        assert_eq!(mount.sh(&format!("{perl} -e 'print $s->retrieve(q({file}))->{{{key}}}'")), value);
    }
}

#[test]
fn data_without_a_token_is_read_and_written_by_the_option() {
    let mut mount = Mount::unmounted(&[("plain.log", "12\ntext\n")]);
    let perl =
        format!("{PERL} -e '$s = Data::Serializer->new(serializer_token => 0, encoding => q(b64), compress => 1);'");
    mount.sh(&format!(
        "{perl} -e '$l = [1]; $s->store({{ a => $l, b => $l }}, $_) for qw(store/app.serializer store/jobs.log)'"
    ));
    assert!(mount.sh_fails("persistfs convert store/app.serializer - --to json").contains("--envelope"));
    mount.start(&["--envelope", "Data::Dumper|||b64|Compress::Zlib|no-token"]);
    mount.sh(r#"echo 2 > mnt/app/a/0; echo '{"b": [3]}' >> mnt/jobs.log.json"#);
    assert_eq!(mount.sh("jq -c 'map(.b)' mnt/jobs.log.json; jq -c . mnt/plain.log.json"), "[[1],[3]]\n[12,\"text\"]\n");
    mount.stop();
    let lines = mount.sh(&format!(
        "{perl} -e 'chomp, print $s->deserialize($_)->{{b}}[0] for <>' store/app.serializer store/jobs.log"
    ));
    assert_eq!(lines, "213");
    assert!(!mount.stored("app.serializer").contains('^'));
    mount.sh("persistfs convert --envelope 'Data::Dumper|||b64|Compress::Zlib' store/app.serializer with.serializer");
    let shared = "$d = Data::Serializer->new->retrieve(q(with.serializer)); print $d->{a} == $d->{b}";
    assert_eq!(mount.sh(&format!("{PERL} -e '{shared}'")), "1");
}

#[test]
fn store_without_a_token_may_write_less_than_the_view_held() {
    let files = [("app.yaml", "long: a text that makes the view long\nport: 80\n")];
    let mut mount = Mount::new(&files, &["--envelope", "Data::Dumper|||hex||no-token"]);
    let store = "Data::Serializer->new(serializer_token => 0)->store({ port => 81 }, q(mnt/app.serializer))";
    mount.sh(&format!("{PERL} -e '{store}'"));
    mount.stop();
    assert_eq!(mount.stored("app.yaml"), "port: 81\n");
}

#[test]
fn a_wrong_option_is_refused_before_anything_is_read() {
    let mount = Mount::unmounted(&[]);
    for (settings, cause) in [
        ("Storable", "write SERIALIZER|CIPHER"),
        ("Sereal|||hex|", "serializer Sereal"),
        ("Storable|DES||hex|", "both a cipher and a digester"),
        ("Storable|DES|MD5|hex|", "--secret-file"),
        ("Storable|||b32|", "encoding b32"),
        ("Storable|||hex|Zip", "compressor Zip"),
    ] {
        let said = mount.sh_fails(&format!("persistfs convert --envelope '{settings}' absent.json out.serializer"));
        assert!(said.contains("--envelope: ") && said.contains(cause), "{said}");
    }
}

#[test]
fn a_view_has_stand_ins_for_what_its_serializer_lacks_and_a_save_keeps_the_originals() {
    let yaml = "none: null\nempty: ''\nport: 80\n";
    for (serializer, shown) in [("Config::Wrest", "none ''"), ("Data::Taxi", r#"<scalar name="empty"/>"#)] {
        let mut mount = Mount::new(&[("app.yaml", yaml)], &["--envelope", &format!("{serializer}||||")]);
        assert!(mount.read("app.serializer").contains(shown), "{serializer}");
        mount.sh("sed -i '/port/s/80/81/' mnt/app.serializer");
        mount.stop();
        assert_eq!(mount.stored("app.yaml"), yaml.replace("80", "81"));
    }
}
