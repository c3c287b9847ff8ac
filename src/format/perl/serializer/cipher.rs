//! `Encryption`: Data::Serializer's digest prefix inside Crypt::CBC's format, whose key comes from the
//! secret by repeated MD5.

use cbc::cipher::block_padding::Pkcs7;
use cbc::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, BlockModeDecrypt, BlockModeEncrypt, InnerIvInit, KeyInit};
use md5::{Digest, Md5};

use super::faults::{damaged, perl_extra, unknown_step};
use crate::error::{Error, ErrorKind, Result};
use crate::format::Keyring;

/// The random bytes that follow a header's magic.
const NONCE_BYTES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Header {
    /// Key and initial vector come from the secret and a salt, as in old OpenSSL.
    Salted,
    /// Crypt::CBC before 2.17, which reads no other: the key comes from the secret alone.
    RandomIv,
}

impl Header {
    pub(super) fn magic(self) -> &'static [u8] {
        match self {
            Self::Salted => b"Salted__",
            Self::RandomIv => b"RandomIV",
        }
    }
}

/// Takes the key, the initial vector and the data. `None` means that the padding is wrong.
type Transform = fn(&[u8], &[u8], &[u8]) -> Option<Vec<u8>>;

struct Cipher {
    key_bytes: usize,
    block_bytes: usize,
    encrypt: Transform,
    decrypt: Transform,
}

impl Cipher {
    /// The key's length is that of the Perl module, so two modules of one cipher can differ.
    fn by_name(name: &str) -> Result<Self> {
        match name.strip_prefix("Crypt::").unwrap_or(name) {
            "Blowfish" | "Cipher::Blowfish" => Ok(Self::of::<blowfish::Blowfish>(56)),
            "DES" | "Cipher::DES" => Ok(Self::of::<des::Des>(8)),
            "DES_EDE3" | "Cipher::DES_EDE" => Ok(Self::of::<des::TdesEde3>(24)),
            "Rijndael" | "Cipher::AES" => Ok(Self::of::<aes::Aes256>(32)),
            "CAST5" | "Cipher::CAST5" => perl_extra!(name, Self::of::<cast5::Cast5>(16)),
            "IDEA" | "Cipher::IDEA" => perl_extra!(name, Self::of::<idea::Idea>(16)),
            "Twofish" => perl_extra!(name, Self::of::<twofish::Twofish>(16)),
            "Cipher::Twofish" => perl_extra!(name, Self::of::<twofish::Twofish>(32)),
            "Cipher::Camellia" => perl_extra!(name, Self::of::<camellia::Camellia256>(32)),
            "Cipher::Serpent" => perl_extra!(name, Self::of::<serpent::Serpent>(32)),
            _ => Err(unknown_step("cipher", name, "another, such as Blowfish or Rijndael")),
        }
    }

    fn of<C: KeyInit + BlockCipherEncrypt + BlockCipherDecrypt>(key_bytes: usize) -> Self {
        Self {
            key_bytes,
            block_bytes: C::block_size(),
            encrypt: |key, iv, data| {
                let mode = cbc::Encryptor::inner_iv_slice_init(C::new_from_slice(key).ok()?, iv).ok()?;
                Some(mode.encrypt_padded_vec::<Pkcs7>(data))
            },
            decrypt: |key, iv, data| {
                let mode = cbc::Decryptor::inner_iv_slice_init(C::new_from_slice(key).ok()?, iv).ok()?;
                mode.decrypt_padded_vec::<Pkcs7>(data).ok()
            },
        }
    }
}

fn digester(name: &str) -> Result<fn(&[u8]) -> String> {
    match name.replace('-', "").as_str() {
        "MD5" => Ok(hex_digest::<Md5>),
        "SHA" | "SHA1" => Ok(hex_digest::<sha1::Sha1>),
        "SHA224" => Ok(hex_digest::<sha2::Sha224>),
        "SHA256" => Ok(hex_digest::<sha2::Sha256>),
        "SHA384" => Ok(hex_digest::<sha2::Sha384>),
        "SHA512" => Ok(hex_digest::<sha2::Sha512>),
        "CRC" | "CRC32" => Ok(|data| format!("{:08x}", crc32fast::hash(data))),
        "MD2" => perl_extra!(name, hex_digest::<md2::Md2>),
        "MD4" => perl_extra!(name, hex_digest::<md4::Md4>),
        "SHA3" | "SHA3224" => perl_extra!(name, hex_digest::<sha3::Sha3_224>),
        "SHA3256" => perl_extra!(name, hex_digest::<sha3::Sha3_256>),
        "SHA3384" => perl_extra!(name, hex_digest::<sha3::Sha3_384>),
        "SHA3512" => perl_extra!(name, hex_digest::<sha3::Sha3_512>),
        "Whirlpool" => perl_extra!(name, hex_digest::<whirlpool::Whirlpool>),
        _ => Err(unknown_step("digester", name, "another, such as SHA-256")),
    }
}

fn hex_digest<D: Digest>(data: &[u8]) -> String {
    hex::encode(D::digest(data))
}

pub(super) struct Encryption<'a> {
    secret: &'a [u8],
    header: Header,
    cipher: Cipher,
    hex_digest: fn(&[u8]) -> String,
}

impl<'a> Encryption<'a> {
    pub(super) fn new(cipher: &str, digester_name: &str, header: Header, keyring: &'a Keyring) -> Result<Self> {
        let (cipher, hex_digest) = (Cipher::by_name(cipher)?, digester(digester_name)?);
        let missing = || Error::new(ErrorKind::Denied, "the data is encrypted; give its secret with --secret-file");
        Ok(Self { secret: keyring.secret.as_deref().ok_or_else(missing)?, header, cipher, hex_digest })
    }

    fn run(&self, transform: Transform, nonce: &[u8], data: &[u8]) -> Option<Vec<u8>> {
        let Cipher { key_bytes, block_bytes, .. } = self.cipher;
        let mut material: Vec<u8> = Vec::new();
        while material.len() < key_bytes + block_bytes {
            let last = &material[material.len().saturating_sub(Md5::output_size())..];
            material.extend(match self.header {
                Header::Salted => Md5::digest([last, self.secret, nonce].concat()),
                Header::RandomIv => Md5::digest(if material.is_empty() { self.secret } else { &material }),
            });
        }
        if self.header == Header::RandomIv {
            material.splice(key_bytes.., nonce.iter().copied());
        }
        material.resize(key_bytes + block_bytes, 0);
        transform(&material[..key_bytes], &material[key_bytes..], data)
    }

    pub(super) fn encrypt(&self, plain: &[u8]) -> Result<Vec<u8>> {
        let unavailable = |cause: String| Error::new(ErrorKind::Unavailable, format!("cannot encrypt: {cause}"));
        let mut nonce = [0; NONCE_BYTES];
        getrandom::fill(&mut nonce).map_err(|error| unavailable(error.to_string()))?;
        let digested = [(self.hex_digest)(plain).as_bytes(), b"=", plain].concat();
        let encrypted = self.run(self.cipher.encrypt, &nonce, &digested);
        let encrypted = encrypted.ok_or_else(|| unavailable("the cipher refused its key".into()))?;
        Ok([self.header.magic(), &nonce, &encrypted].concat())
    }

    pub(super) fn decrypt(&self, data: &[u8]) -> Result<Vec<u8>> {
        let parts = data.strip_prefix(self.header.magic()).and_then(|rest| rest.split_at_checked(NONCE_BYTES));
        let (nonce, encrypted) = parts
            .filter(|(_, encrypted)| !encrypted.is_empty() && encrypted.len() % self.cipher.block_bytes == 0)
            .ok_or_else(|| damaged("the encrypted data is not whole"))?;
        let wrong_secret =
            || Error::new(ErrorKind::Denied, "the secret is wrong or the data is damaged; check --secret-file");
        let digested = self.run(self.cipher.decrypt, nonce, encrypted).ok_or_else(wrong_secret)?;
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
