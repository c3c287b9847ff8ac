use age::secrecy::ExposeSecret;
use persistfs::error::ErrorKind;
use persistfs::format::Codec;
use persistfs::format::layer::Layer;
use tempfile::NamedTempFile;

use crate::*;

const TEXT: &[u8] = b"{ \"a\": 1 }\n";

pub struct Person {
    pub identity: String,
    pub recipient: String,
}

impl Person {
    pub fn new() -> Self {
        let identity = String::from_utf8(Command::new("age-keygen").output().unwrap().stdout).unwrap();
        let recipient = String::from_utf8(run("age-keygen", &["-y"], identity.as_bytes())).unwrap().trim().to_owned();
        Self { identity, recipient }
    }

    fn decrypt(&self, file: &[u8]) -> Vec<u8> {
        let key = NamedTempFile::new().unwrap();
        std::fs::write(&key, &self.identity).unwrap();
        run("age", &["-d", "-i", key.path().to_str().unwrap()], file)
    }
}

fn keyring(identities: &[&Person], recipients: &[&Person]) -> Keyring {
    Keyring {
        identities: identities.iter().map(|person| person.identity.clone()).collect(),
        recipients: recipients.iter().map(|person| person.recipient.clone()).collect(),
        ..Keyring::default()
    }
}

fn change(codec: &str, file: &[u8], keyring: &Keyring) -> Result<Bytes> {
    let document = Codec::parse(codec)?.open(Bytes::copy_from_slice(file), keyring)?;
    Ok(edit(&document, &[set("a", "2")])?.bytes().clone())
}

#[test]
fn gzip_and_zstd_agree_both_ways_and_every_member_counts() {
    for (program, codec) in [("gzip", "json.gz"), ("zstd", "json.zst")] {
        let members = [run(program, &[], &TEXT[..5]), run(program, &[], &TEXT[5..])].concat();
        let changed = change(codec, &members, &Keyring::default()).unwrap();
        assert_eq!(run(program, &["-d"], &changed), b"{ \"a\": 2 }\n");
        assert_refused(change(codec, &members[..members.len() - 3], &Keyring::default()), "not a whole");
        assert_refused(change(codec, TEXT, &Keyring::default()), "not a whole");
    }
}

#[test]
fn padded_gzip_and_zstd_with_a_long_window_open() {
    let gzipped = run("gzip", &[], TEXT);
    let long = |flag| run("sh", &["-c", "cat | zstd $0", flag], TEXT);
    for (codec, file) in [
        ("json.gz", [gzipped.as_slice(), &[0; 10240]].concat()),
        ("json.zst", long("--long=28")),
        ("json.zst", long("--long=31")),
    ] {
        let document = Codec::parse(codec).unwrap().open(file.into(), &Keyring::default()).unwrap();
        assert_eq!(*document.value(), json(r#"{"a": 1}"#));
    }
    // A commit would drop what follows the padding.
    assert_refused(
        change("json.gz", &[gzipped.as_slice(), b"\0\0 more data"].concat(), &Keyring::default()),
        "not a whole",
    );
}

#[test]
fn long_content_is_read_whole_up_to_the_limit() {
    for (program, layer) in [("gzip", Layer::Gzip), ("zstd", Layer::Zstd)] {
        let mebibyte = run(program, &[], &vec![b' '; 1 << 20]);
        let long = layer.unwrap(&[mebibyte.repeat(17), run(program, &[], TEXT)].concat(), &Keyring::default()).unwrap();
        assert!(long.len() == (17 << 20) + TEXT.len() && long.ends_with(TEXT));
        assert_eq!(layer.unwrap(&mebibyte.repeat(5000), &Keyring::default()).unwrap_err().kind(), ErrorKind::TooLarge);
    }
}

#[test]
fn an_age_file_stays_binary_or_armored_and_readable_by_its_one_key() {
    let (me, spare) = (Person::new(), Person::new());
    for (flags, start) in [(&[][..], "age-encryption.org/v1"), (&["-a"], "-----BEGIN AGE")] {
        let mut file: Bytes = run("age", &[flags, &["-r", &me.recipient]].concat(), TEXT).into();
        // The second round reads our own header, which has a grease stanza.
        for _ in 0..2 {
            file = Layer::Age.wrap(TEXT, Some(&file), &keyring(&[&spare, &me], &[])).unwrap().into();
        }
        assert!(file.starts_with(start.as_bytes()));
        assert_eq!(me.decrypt(&change("json.age", &file, &keyring(&[&me], &[])).unwrap()), b"{ \"a\": 2 }\n");
        for stranger in [keyring(&[], &[]), keyring(&[&spare], &[])] {
            assert_eq!(change("json.age", &file, &stranger).unwrap_err().kind(), ErrorKind::Denied);
        }
        assert_refused(change("json.age", &file[..file.len() - 40], &keyring(&[&me], &[])), "not a whole age file");
    }
}

#[test]
fn no_recipient_is_locked_out() {
    let (me, other, spare) = (Person::new(), Person::new(), Person::new());
    let file = run("age", &["-r", &me.recipient, "-r", &other.recipient], TEXT);
    for too_few in [keyring(&[&me], &[]), keyring(&[&me], &[&me]), keyring(&[&me, &spare], &[&spare])] {
        assert_refused(change("json.age", &file, &too_few), "lock out 1 of the file's 2 recipients");
    }
    for enough in [keyring(&[&me], &[&other]), keyring(&[&me, &other], &[])] {
        let changed = change("json.age", &file, &enough).unwrap();
        assert_eq!([me.decrypt(&changed), other.decrypt(&changed)], [b"{ \"a\": 2 }\n"; 2]);
    }
    let ssh = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIFhmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZm";
    let with_ssh = run("age", &["-r", &me.recipient, "-r", ssh], TEXT);
    assert_refused(change("json.age", &with_ssh, &keyring(&[&me], &[&other])), "recipient of type ssh-ed25519");
}

#[test]
fn layers_stack_and_post_quantum_keys_work() {
    let me = Person::new();
    let file = Codec::parse("json.gz.age").unwrap().encode(&json("[1]"), &keyring(&[&me], &[])).unwrap();
    assert_eq!(*open("json", run("gzip", &["-d"], &me.decrypt(&file))).value(), json("[1]"));

    let identity = age::pq::Identity::generate().to_string().expose_secret().to_owned();
    let keyring = Keyring { identities: [identity].into(), ..Keyring::default() };
    let changed = change("json.age", &Layer::Age.wrap(TEXT, None, &keyring).unwrap(), &keyring).unwrap();
    assert_eq!(Layer::Age.unwrap(&changed, &keyring).unwrap(), b"{ \"a\": 2 }\n");
}

#[test]
fn a_misplaced_secret_key_is_not_quoted() {
    let keyring = Keyring { recipients: [Person::new().identity].into(), ..Keyring::default() };
    let said = Layer::Age.wrap(TEXT, None, &keyring).unwrap_err().to_string();
    assert!(said.contains("not an age public key") && !said.contains("AGE-SECRET"), "{said}");
}
