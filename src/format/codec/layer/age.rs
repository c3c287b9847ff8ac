//! The age layer. A file tells how many recipients it has and of what kinds, but not who they are,
//! so `recipients_for` refuses to replace one unless it can name as many of each kind.

use std::collections::BTreeMap;
use std::io::{BufRead, Read, Write};

use age::armor::{ArmoredReader, ArmoredWriter, Format};
use age::{DecryptError, Decryptor, Encryptor, Identity, Recipient, pq, x25519};

use super::age_signature::{has_signature, is_armored};
use crate::error::{Error, ErrorKind, Result};
use crate::format::Keyring;

/// The kinds of recipient that we can write, as a header names them.
const CLASSIC: &str = "X25519";
const POST_QUANTUM: &str = "mlkem768x25519";

struct PublicKey {
    kind: &'static str,
    text: String,
    recipient: Box<dyn Recipient>,
}

struct KeyPair {
    public: PublicKey,
    identity: Box<dyn Identity>,
}

impl PublicKey {
    fn new(kind: &'static str, recipient: impl Recipient + ToString + 'static) -> Self {
        Self { kind, text: recipient.to_string(), recipient: Box::new(recipient) }
    }

    #[allow(deprecated, reason = "classic keys are the ones that people have")]
    fn parse(text: &str) -> Option<Self> {
        let classic = text.parse::<x25519::Recipient>().map(|key| Self::new(CLASSIC, key));
        classic.or_else(|_| text.parse::<pq::Recipient>().map(|key| Self::new(POST_QUANTUM, key))).ok()
    }
}

impl KeyPair {
    fn parse(text: &str) -> Option<Self> {
        if let Ok(identity) = text.parse::<x25519::Identity>() {
            return Some(Self { public: PublicKey::new(CLASSIC, identity.to_public()), identity: Box::new(identity) });
        }
        let identity: pq::Identity = text.parse().ok()?;
        Some(Self { public: PublicKey::new(POST_QUANTUM, identity.to_public()), identity: Box::new(identity) })
    }

    fn opens(&self, file: &[u8]) -> bool {
        let identity = std::iter::once(self.identity.as_ref());
        Decryptor::new_buffered(ArmoredReader::new(file)).and_then(|decryptor| decryptor.decrypt(identity)).is_ok()
    }
}

fn denied(cause: &str) -> Error {
    Error::new(ErrorKind::Denied, cause)
}

fn key_lines(texts: &[String]) -> impl Iterator<Item = &str> {
    let lines = texts.iter().flat_map(|text| text.trim_start_matches('\u{FEFF}').lines()).map(str::trim);
    lines.filter(|line| !line.is_empty() && !line.starts_with('#'))
}

fn key_pairs(keyring: &Keyring) -> Result<Vec<KeyPair>> {
    let pairs: Option<Vec<KeyPair>> = key_lines(&keyring.identities).map(KeyPair::parse).collect();
    pairs.ok_or_else(|| denied("an --identity file holds something other than the keys that age-keygen writes"))
}

pub fn decrypt(file: &[u8], keyring: &Keyring) -> Result<Vec<u8>> {
    let damaged = || Error::invalid("not a whole age file: it is cut off, altered or not encrypted; restore it");
    let file = file.trim_ascii_start();
    let decryptor = Decryptor::new_buffered(ArmoredReader::new(file)).map_err(|_| damaged())?;
    if decryptor.is_scrypt() {
        return Err(denied("encrypted with a passphrase, which is not supported; encrypt it to a key from age-keygen"));
    }
    let pairs = key_pairs(keyring)?;
    let mut reader =
        decryptor.decrypt(pairs.iter().map(|pair| pair.identity.as_ref())).map_err(|error| match error {
            DecryptError::NoMatchingKeys if pairs.is_empty() => {
                denied("encrypted with age; give its key with --identity")
            }
            DecryptError::NoMatchingKeys => {
                denied("encrypted to other keys than ours; give one of them with --identity")
            }
            _ => damaged(),
        })?;
    let mut plain = Vec::with_capacity(file.len());
    reader.read_to_end(&mut plain).map_err(|_| damaged())?;
    Ok(plain)
}

pub fn encrypt(plain: &[u8], previous: Option<&[u8]>, keyring: &Keyring) -> Result<Vec<u8>> {
    let previous = previous.filter(|file| has_signature(file)).map(<[u8]>::trim_ascii_start);
    let keys = recipients_for(previous, keyring)?;
    let encryptor = Encryptor::with_recipients(keys.iter().map(|key| key.recipient.as_ref())).map_err(|_| {
        Error::invalid("age cannot encrypt one file to both classic and post-quantum keys; use one kind")
    })?;
    let format = if previous.is_some_and(is_armored) { Format::AsciiArmor } else { Format::Binary };
    let mut writer = encryptor.wrap_output(ArmoredWriter::wrap_output(Vec::new(), format)?)?;
    writer.write_all(plain)?;
    Ok(writer.finish()?.finish()?)
}

/// How many recipients of each kind a file has.
fn count_recipients(file: &[u8]) -> BTreeMap<String, usize> {
    let mut counts = BTreeMap::new();
    let header = ArmoredReader::new(file).lines().map_while(std::io::Result::ok);
    for line in header.take_while(|line| !line.starts_with("---")) {
        let kind = line.strip_prefix("-> ").and_then(|stanza| stanza.split(' ').next());
        // Writers add a meaningless "grease" stanza to keep readers tolerant.
        if let Some(kind) = kind.filter(|kind| !kind.ends_with("-grease")) {
            *counts.entry(kind.to_owned()).or_default() += 1;
        }
    }
    counts
}

/// The given recipients, and our own keys: those that open `previous`, or else all of them.
fn recipients_for(previous: Option<&[u8]>, keyring: &Keyring) -> Result<Vec<PublicKey>> {
    let (readers, strangers): (Vec<KeyPair>, Vec<KeyPair>) =
        key_pairs(keyring)?.into_iter().partition(|pair| previous.is_some_and(|file| pair.opens(file)));
    let known_to_be_new: Vec<String> = strangers.iter().map(|pair| pair.public.text.clone()).collect();
    let given: Option<Vec<PublicKey>> = key_lines(&keyring.recipients).map(PublicKey::parse).collect();
    let mut keys =
        given.ok_or_else(|| Error::invalid("a recipient is not an age public key; these start with age1"))?;
    keys.extend(if readers.is_empty() { strangers } else { readers }.into_iter().map(|pair| pair.public));
    keys.sort_by(|one, other| one.text.cmp(&other.text));
    keys.dedup_by(|one, other| one.text == other.text);
    if keys.is_empty() {
        return Err(denied("there is no key to encrypt to; give one with --identity or --recipient"));
    }
    for (kind, count) in previous.map(count_recipients).unwrap_or_default() {
        let named = keys.iter().filter(|key| key.kind == kind && !known_to_be_new.contains(&key.text)).count();
        if ![CLASSIC, POST_QUANTUM].contains(&kind.as_str()) {
            return Err(denied(&format!(
                "saving would lock out a recipient of type {}, which cannot be written here; change this file with age",
                kind.escape_debug()
            )));
        }
        if named < count {
            return Err(denied(&format!(
                "saving would lock out {} of the file's {count} recipients, whose keys cannot be read from it; \
                 name them all with --recipient or --recipients-file",
                count - named
            )));
        }
    }
    Ok(keys)
}
