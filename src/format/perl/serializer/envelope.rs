//! `Envelope`: the token `^serializer|cipher|digester|encoding|compressor^` and the steps it names.
//! Sealing compresses, prefixes a digest, encrypts and encodes, in that order.

use std::io::{Read, Write};
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use flate2::Compression;
use flate2::bufread::ZlibDecoder;
use flate2::write::ZlibEncoder;

use super::cipher::Encryption;
use super::faults::{damaged, unknown_step};
use super::payload::{self, Payload};
use crate::error::{Error, Result};
use crate::format::{Document, Keyring};
use crate::limits;
use crate::value::{Text, Value};

/// Data::Serializer looks no further for the token's end.
const MAX_TOKEN_BYTES: usize = 120;

/// A step that is not used has an empty name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Envelope {
    serializer: Text,
    cipher: Text,
    digester: Text,
    encoding: Text,
    compressor: Text,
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
        let [serializer, cipher, digester, encoding, compressor] = names.try_into().ok()?;
        Some(Self { serializer, cipher, digester, encoding, compressor })
    }

    /// What `Data::Serializer->new` uses: it encrypts exactly when it is given a secret.
    pub(crate) fn with_defaults(keyring: &Keyring) -> Self {
        let (cipher, digester) = if keyring.secret.is_some() { ("Blowfish", "SHA-256") } else { ("", "") };
        let [serializer, cipher, digester, encoding, compressor] =
            ["Data::Dumper", cipher, digester, "hex", ""].map(Text::from);
        Self { serializer, cipher, digester, encoding, compressor }
    }

    pub(super) fn is_encrypted(&self) -> bool {
        !self.cipher.is_empty()
    }

    /// `line` starts with this envelope's token, and may end in a newline.
    pub fn decode_line(&self, line: &[u8], keyring: &Keyring) -> Result<Value> {
        Ok(self.open_stored(line, keyring)?.0.value().clone())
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
        format!("^{}|{}|{}|{}|{}^", self.serializer, self.cipher, self.digester, self.encoding, self.compressor)
    }

    fn is_compressed(&self) -> Result<bool> {
        match self.compressor.as_str() {
            "" => Ok(false),
            "Compress::Zlib" => Ok(true),
            other => Err(unknown_step("compressor", other, "Compress::Zlib")),
        }
    }

    fn encryption<'a>(&self, keyring: &'a Keyring) -> Result<Option<Encryption<'a>>> {
        self.is_encrypted().then(|| Encryption::new(&self.cipher, &self.digester, keyring)).transpose()
    }

    fn unseal(&self, body: &[u8], keyring: &Keyring) -> Result<Vec<u8>> {
        let is_compressed = self.is_compressed()?;
        let mut data = match self.encoding.as_str() {
            "" => body.to_vec(),
            "hex" => hex::decode(body).map_err(|_| damaged("the data is not hex"))?,
            "b64" => STANDARD.decode(body).map_err(|_| damaged("the data is not base64"))?,
            other => return Err(unknown_step("encoding", other, "hex or b64")),
        };
        if let Some(encryption) = self.encryption(keyring)? {
            data = encryption.decrypt(&data)?;
        }
        if is_compressed { inflate(&data) } else { Ok(data) }
    }

    pub(super) fn seal(&self, plain: &[u8], keyring: &Keyring) -> Result<Vec<u8>> {
        let mut data = plain.to_vec();
        if self.is_compressed()? {
            let mut encoder = ZlibEncoder::new(Vec::new(), Compression::default());
            encoder.write_all(&data)?;
            data = encoder.finish()?;
        }
        if let Some(encryption) = self.encryption(keyring)? {
            data = encryption.encrypt(&data)?;
        }
        let body = match self.encoding.as_str() {
            "" => data,
            "hex" => hex::encode(data).into_bytes(),
            "b64" => STANDARD.encode(data).into_bytes(),
            other => return Err(unknown_step("encoding", other, "hex or b64")),
        };
        Ok([self.token().into_bytes(), body].concat())
    }
}

fn inflate(compressed: &[u8]) -> Result<Vec<u8>> {
    let mut decoder = ZlibDecoder::new(compressed);
    let mut plain = Vec::new();
    let read = decoder.by_ref().take(limits::MAX_BYTES as u64).read_to_end(&mut plain);
    // One byte more is read apart, so that the buffer does not double for it.
    let excess = read.and_then(|_| decoder.read(&mut [0])).map_err(|_| damaged("the data does not decompress"))?;
    limits::check_size((plain.len() + excess) as u64)?;
    if decoder.get_ref().is_empty() { Ok(plain) } else { Err(damaged("more follows the compressed data")) }
}
