//! `Encryption`: Data::Serializer's digest prefix inside Crypt::CBC's salted format, whose key and
//! initial vector come from the secret by repeated MD5, as in old OpenSSL.

use cbc::cipher::block_padding::Pkcs7;
use cbc::cipher::{BlockModeDecrypt, BlockModeEncrypt, KeyIvInit};
use md5::{Digest, Md5};

use super::faults::{damaged, unknown_step};
use crate::error::{Error, ErrorKind, Result};
use crate::format::Keyring;

const MAGIC: &[u8] = b"Salted__";
const SALT_BYTES: usize = 8;

/// Takes the secret, the salt and the data. `None` means that the padding is wrong.
type Transform = fn(&[u8], &[u8], &[u8]) -> Option<Vec<u8>>;

pub(super) struct Encryption<'a> {
    secret: &'a [u8],
    hex_digest: fn(&[u8]) -> String,
    encrypt: Transform,
    decrypt: Transform,
}

impl<'a> Encryption<'a> {
    pub(super) fn new(cipher: &str, digester: &str, keyring: &'a Keyring) -> Result<Self> {
        let (encrypt, decrypt): (Transform, Transform) = match cipher.trim_start_matches("Crypt::") {
            "Blowfish" => {
                (encrypt::<cbc::Encryptor<blowfish::Blowfish>>, decrypt::<cbc::Decryptor<blowfish::Blowfish>>)
            }
            "DES" => (encrypt::<cbc::Encryptor<des::Des>>, decrypt::<cbc::Decryptor<des::Des>>),
            "Rijndael" => (encrypt::<cbc::Encryptor<aes::Aes256>>, decrypt::<cbc::Decryptor<aes::Aes256>>),
            _ => return Err(unknown_step("cipher", cipher, "Blowfish, DES or Rijndael")),
        };
        let hex_digest = match digester.replace('-', "").as_str() {
            "MD5" => hex_digest::<Md5>,
            "SHA" | "SHA1" => hex_digest::<sha1::Sha1>,
            "SHA224" => hex_digest::<sha2::Sha224>,
            "SHA256" => hex_digest::<sha2::Sha256>,
            "SHA384" => hex_digest::<sha2::Sha384>,
            "SHA512" => hex_digest::<sha2::Sha512>,
            _ => return Err(unknown_step("digester", digester, "MD5, SHA-1 or SHA-256")),
        };
        let missing = || Error::new(ErrorKind::Denied, "the data is encrypted; give its secret with --secret-file");
        Ok(Self { secret: keyring.secret.as_deref().ok_or_else(missing)?, hex_digest, encrypt, decrypt })
    }

    pub(super) fn encrypt(&self, plain: &[u8]) -> Result<Vec<u8>> {
        let unavailable = |cause: String| Error::new(ErrorKind::Unavailable, format!("cannot encrypt: {cause}"));
        let mut salt = [0; SALT_BYTES];
        getrandom::fill(&mut salt).map_err(|error| unavailable(error.to_string()))?;
        let digested = [(self.hex_digest)(plain).as_bytes(), b"=", plain].concat();
        let encrypted = (self.encrypt)(self.secret, &salt, &digested);
        Ok([MAGIC, &salt, &encrypted.ok_or_else(|| unavailable("the cipher refused its key".into()))?].concat())
    }

    pub(super) fn decrypt(&self, data: &[u8]) -> Result<Vec<u8>> {
        if data.starts_with(b"RandomIV") {
            return Err(unknown_step("header", "RandomIV", "Crypt::CBC 2.17 or later"));
        }
        let parts = data.strip_prefix(MAGIC).and_then(|rest| rest.split_at_checked(SALT_BYTES));
        let (salt, encrypted) = parts
            .filter(|(_, encrypted)| !encrypted.is_empty() && encrypted.len() % 8 == 0)
            .ok_or_else(|| damaged("the encrypted data is not whole"))?;
        let wrong_secret =
            || Error::new(ErrorKind::Denied, "the secret is wrong or the data is damaged; check --secret-file");
        let digested = (self.decrypt)(self.secret, salt, encrypted).ok_or_else(wrong_secret)?;
        let digest_length = (self.hex_digest)(b"").len();
        match digested.split_at_checked(digest_length) {
            Some((digest, [b'=', plain @ ..])) if digest.iter().all(u8::is_ascii_hexdigit) => {
                if digest != (self.hex_digest)(plain).as_bytes() {
                    return Err(Error::invalid("the digest does not match, so the data is damaged; restore the file"));
                }
                Ok(plain.to_vec())
            }
            _ => Err(wrong_secret()),
        }
    }
}

fn hex_digest<D: Digest>(data: &[u8]) -> String {
    hex::encode(D::digest(data))
}

fn keyed<Mode: KeyIvInit>(secret: &[u8], salt: &[u8]) -> Option<Mode> {
    let (key_bytes, iv_bytes) = (Mode::key_size(), Mode::iv_size());
    let mut material: Vec<u8> = Vec::new();
    while material.len() < key_bytes + iv_bytes {
        let previous = &material[material.len().saturating_sub(Md5::output_size())..];
        material.extend(Md5::digest([previous, secret, salt].concat()));
    }
    Mode::new_from_slices(&material[..key_bytes], &material[key_bytes..][..iv_bytes]).ok()
}

fn encrypt<Mode: KeyIvInit + BlockModeEncrypt>(secret: &[u8], salt: &[u8], data: &[u8]) -> Option<Vec<u8>> {
    Some(keyed::<Mode>(secret, salt)?.encrypt_padded_vec::<Pkcs7>(data))
}

fn decrypt<Mode: KeyIvInit + BlockModeDecrypt>(secret: &[u8], salt: &[u8], data: &[u8]) -> Option<Vec<u8>> {
    keyed::<Mode>(secret, salt)?.decrypt_padded_vec::<Pkcs7>(data).ok()
}
