//! `Envelope`: the token `^serializer|cipher|digester|encoding|compressor^` and the steps it names.
//! Sealing compresses, prefixes a digest, encrypts and encodes, in that order.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::cipher::{Encryption, Header};
use super::compressor::Compressor;
use super::faults::{damaged, unknown_step};
use super::payload::{self, Payload};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{Document, EnvelopeChoice, Keyring, json};
use crate::limits;
use crate::value::{Text, Value};

/// Data::Serializer looks no further for the token's end.
const MAX_TOKEN_BYTES: usize = 120;
/// Ends an `--envelope` for data that is written with `serializer_token => 0`.
const NO_TOKEN: &str = "|no-token";

/// A step that is not used has an empty name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Envelope {
    serializer: Text,
    cipher: Text,
    digester: Text,
    encoding: Text,
    compressor: Text,
    has_token: bool,
    header: Header,
}

impl Envelope {
    /// Reads the token that starts `line`. Names that are not supported fail only on use.
    pub fn of_line(line: &[u8]) -> Option<Self> {
        let rest = line.strip_prefix(b"^")?;
        let token = &rest[..rest.iter().take(MAX_TOKEN_BYTES + 1).position(|&byte| byte == b'^')?];
        let is_name_byte = |byte: &u8| byte.is_ascii_alphanumeric() || b"|:_-".contains(byte);
        if !token.first()?.is_ascii_uppercase() || !token.iter().all(is_name_byte) {
            return None;
        }
        let names: Vec<Text> = std::str::from_utf8(token).ok()?.split('|').map(Text::from).collect();
        Some(Self::named(names.try_into().ok()?, true).with_header_of(line))
    }

    /// The envelope of stored data: its token's, or else the one that `--envelope` names.
    pub(crate) fn of_stored(stored: &[u8], keyring: &Keyring) -> Option<Self> {
        let chosen = || Some(Self::named(keyring.envelope.as_ref()?.names.clone(), false).with_header_of(stored));
        Self::of_line(stored).or_else(chosen)
    }

    /// The envelope of a log's line. A mount has logs of many kinds, so a line without a token has
    /// one only if the user said so, and it is not JSON and opens as a map or a list.
    /// A wrong secret must not make it pass for text.
    pub(crate) fn of_log_line(line: &[u8], keyring: &Keyring) -> Option<Self> {
        let opens = |envelope: &Self| {
            keyring.envelope.as_ref().is_some_and(|choice| !choice.has_token)
                && json::decode_line(line).is_err()
                && envelope
                    .decode_line(line, keyring)
                    .map_or_else(|error| error.kind() != ErrorKind::Invalid, |record| record.is_container())
        };
        Self::of_stored(line, keyring).filter(|envelope| envelope.has_token || opens(envelope))
    }

    /// For new data: what `--envelope` names, or else what `Data::Serializer->new` uses, which
    /// encrypts exactly when it is given a secret.
    pub(crate) fn with_defaults(keyring: &Keyring) -> Self {
        let (cipher, digester) = if keyring.secret.is_some() { ("Blowfish", "SHA-256") } else { ("", "") };
        match &keyring.envelope {
            Some(choice) => Self::named(choice.names.clone(), choice.has_token),
            None => Self::named(["Data::Dumper", cipher, digester, "hex", ""].map(Text::from), true),
        }
    }

    /// Reads the value of `--envelope`, and checks that each step can be taken with `keyring`.
    pub fn choose(text: &str, keyring: &Keyring) -> Result<EnvelopeChoice> {
        let without_token = text.strip_suffix(NO_TOKEN);
        let names: Vec<Text> = without_token.unwrap_or(text).trim_matches('^').split('|').map(Text::from).collect();
        let names: [Text; 5] =
            names.try_into().ok().filter(|names: &[Text; 5]| !names[0].is_empty()).ok_or_else(|| {
                Error::invalid("write SERIALIZER|CIPHER|DIGESTER|ENCODING|COMPRESSOR, such as 'Storable|||b64|'")
            })?;
        let envelope = Self::named(names.clone(), without_token.is_none());
        if envelope.cipher.is_empty() != envelope.digester.is_empty() {
            return Err(Error::invalid("name both a cipher and a digester, or neither"));
        }
        envelope.payload()?;
        envelope.seal(b"", keyring)?;
        Ok(EnvelopeChoice { names, has_token: envelope.has_token })
    }

    fn named([serializer, cipher, digester, encoding, compressor]: [Text; 5], has_token: bool) -> Self {
        Self { serializer, cipher, digester, encoding, compressor, has_token, header: Header::Salted }
    }

    fn with_header_of(self, stored: &[u8]) -> Self {
        // Six bytes are whole characters in base64 too.
        let old = self.is_encrypted().then(|| self.encoded(&Header::RandomIv.magic()[..6]).ok()).flatten();
        let is_old = old.is_some_and(|old| {
            stored
                .get(self.token().len()..)
                .and_then(|body| body.get(..old.len()))
                .is_some_and(|start| start.eq_ignore_ascii_case(&old))
        });
        Self { header: if is_old { Header::RandomIv } else { Header::Salted }, ..self }
    }

    pub(super) fn has_serializer_of(&self, other: &Self) -> bool {
        self.serializer == other.serializer
    }

    pub(super) fn is_encrypted(&self) -> bool {
        !self.cipher.is_empty()
    }

    /// `line` starts with this envelope's token if it has one, and may end in a newline.
    pub fn decode_line(&self, line: &[u8], keyring: &Keyring) -> Result<Value> {
        Ok(self.open_stored(line, keyring)?.0.value().clone())
    }

    /// As `Format::approximate`.
    pub(crate) fn approximate(&self, value: &Value) -> Value {
        self.payload().map_or_else(|_| value.clone(), |payload| payload.format.approximate(value))
    }

    /// One line, without its newline.
    pub fn encode_line(&self, value: &Value, keyring: &Keyring) -> Result<Vec<u8>> {
        let line = self.seal(&self.payload()?.encode(value)?, keyring)?;
        if line.contains(&b'\n') {
            return Err(Error::invalid("the record does not fit on one line without an encoding; use hex or b64"));
        }
        Ok(line)
    }

    pub(super) fn payload(&self) -> Result<&'static Payload> {
        payload::by_name(&self.serializer)
    }

    /// Whether another record follows the one that starts `text`. Only raw data can span lines.
    pub(super) fn has_more_records(&self, text: &[u8]) -> bool {
        memchr::memchr_iter(b'\n', text).map(|newline| &text[newline + 1..]).any(|next| match self.encoding.as_str() {
            "" => Self::of_line(next).is_some(),
            _ => !next.trim_ascii_start().is_empty(),
        })
    }

    /// The length of the record that starts `text`, with the newline that `store` ends it with.
    pub(super) fn stored_length(&self, text: &[u8]) -> Option<usize> {
        if !self.encoding.is_empty() {
            return memchr::memchr(b'\n', text).map(|newline| newline + 1);
        }
        let start = self.token().len();
        let payload = self.payload().ok().filter(|_| self.is_bare())?;
        let end = start + payload.format.complete_length(&text[start..])?;
        (text.get(end) == Some(&b'\n')).then_some(end + 1)
    }

    /// Whether the payload is only encoded, if that.
    fn is_bare(&self) -> bool {
        !self.is_encrypted() && self.compressor.is_empty()
    }

    /// The document inside, and the line end that follows the envelope.
    pub(super) fn open_stored(&self, stored: &[u8], keyring: &Keyring) -> Result<(Arc<dyn Document>, &'static [u8])> {
        let payload = self.payload()?;
        let body = stored.strip_prefix(self.token().as_bytes());
        let body =
            body.ok_or_else(|| Error::invalid("the line does not start with the expected Data::Serializer token"))?;
        let open = |body: &[u8]| match self.unseal(body, keyring)? {
            plain if plain.is_empty() && !payload.may_be_empty => Err(damaged("the envelope is empty")),
            plain => payload.format.open(plain.into(), keyring),
        };
        if !self.encoding.is_empty() {
            let line_end = [&b"\r\n"[..], b"\n"].into_iter().find(|end| body.ends_with(end)).unwrap_or_default();
            return Ok((open(body.trim_ascii_end())?, line_end));
        }
        // `store` adds a newline and `serialize` does not, but raw data can end in one of its own.
        match body.strip_suffix(b"\n") {
            Some(line) if !(self.is_bare() && payload.ends_in_newline) || line.is_empty() || line.ends_with(b"\n") => {
                match open(line) {
                    Ok(document) => Ok((document, b"\n")),
                    Err(error) => Ok((open(body).map_err(|_| error)?, b"")),
                }
            }
            _ => Ok((open(body)?, b"")),
        }
    }

    fn token(&self) -> String {
        if !self.has_token {
            return String::new();
        }
        format!("^{}|{}|{}|{}|{}^", self.serializer, self.cipher, self.digester, self.encoding, self.compressor)
    }

    fn compressor(&self) -> Result<Option<Compressor>> {
        (!self.compressor.is_empty()).then(|| Compressor::by_name(&self.compressor)).transpose()
    }

    fn encryption<'a>(&self, keyring: &'a Keyring) -> Result<Option<Encryption<'a>>> {
        self.is_encrypted().then(|| Encryption::new(&self.cipher, &self.digester, self.header, keyring)).transpose()
    }

    fn encoded(&self, data: &[u8]) -> Result<Vec<u8>> {
        match self.encoding.as_str() {
            "" => Ok(data.to_vec()),
            "hex" => Ok(hex::encode(data).into_bytes()),
            "b64" => Ok(STANDARD.encode(data).into_bytes()),
            other => Err(unknown_step("encoding", other, "hex or b64")),
        }
    }

    fn unseal(&self, body: &[u8], keyring: &Keyring) -> Result<Vec<u8>> {
        let compressor = self.compressor()?;
        let mut data = match self.encoding.as_str() {
            "hex" => hex::decode(body).map_err(|_| damaged("the data is not hex"))?,
            "b64" => STANDARD.decode(body).map_err(|_| damaged("the data is not base64"))?,
            _ => self.encoded(body)?,
        };
        if let Some(encryption) = self.encryption(keyring)? {
            data = encryption.decrypt(&data)?;
        }
        match compressor {
            Some(compressor) => (compressor.decompress)(&data),
            None => Ok(data),
        }
    }

    pub(super) fn seal(&self, plain: &[u8], keyring: &Keyring) -> Result<Vec<u8>> {
        limits::check_size(plain.len() as u64)?;
        let mut data =
            self.compressor()?.map_or_else(|| Ok(plain.to_vec()), |compressor| (compressor.compress)(plain))?;
        if let Some(encryption) = self.encryption(keyring)? {
            data = encryption.encrypt(&data)?;
        }
        Ok([self.token().into_bytes(), self.encoded(&data)?].concat())
    }
}
