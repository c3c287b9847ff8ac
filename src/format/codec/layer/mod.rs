//! `Layer`: compression or encryption around any format. `Codec` stacks them by file suffix.

#[cfg(feature = "age")]
mod age;
mod age_signature;

use std::io::{self, Read, Write};

use flate2::Compression;
use flate2::bufread::GzDecoder;
use flate2::write::GzEncoder;

use crate::error::{Error, Result};
use crate::format::{Bytes, Keyring};
use crate::limits;

/// More layers than anyone stacks; a file can be made to decompress to itself.
const MAX_SNIFFED_LAYERS: usize = 4;
/// Longer content is measured before it is kept, so that refusing a bomb takes no more than this.
const UNMEASURED_BYTES: u64 = 16 << 20;
/// As `zstd --long=31` writes. The window is only reserved: no more of it is touched than the
/// content fills, and that is limited.
#[cfg(feature = "zstd")]
const MAX_ZSTD_WINDOW_LOG: u32 = if usize::BITS > 32 { 31 } else { 30 };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layer {
    Gzip,
    Zstd,
    Age,
}

impl Layer {
    pub fn by_extension(extension: &str) -> Option<Self> {
        [Self::Gzip, Self::Zstd, Self::Age].into_iter().find(|layer| layer.extension().eq_ignore_ascii_case(extension))
    }

    /// Splits `app.json.gz.age` into `app.json` and its layers, innermost first.
    pub fn split_name(mut name: &str) -> (&str, Vec<Self>) {
        let mut layers = Vec::new();
        while let Some((stem, extension)) = name.rsplit_once('.')
            && let Some(layer) = Self::by_extension(extension)
        {
            layers.insert(0, layer);
            name = stem;
        }
        (name, layers)
    }

    pub fn by_signature(head: &[u8]) -> Option<Self> {
        match head {
            [0x1F, 0x8B, 8, ..] => Some(Self::Gzip),
            [0x28, 0xB5, 0x2F, 0xFD, ..] => Some(Self::Zstd),
            _ => age_signature::has_signature(head).then_some(Self::Age),
        }
    }

    /// The layers that `content` shows, innermost first, and what is inside them.
    pub fn unwrap_by_signature(content: &Bytes, keyring: &Keyring) -> Result<(Vec<Self>, Bytes)> {
        let (mut layers, mut content) = (Vec::new(), content.clone());
        while let Some(layer) = Self::by_signature(&content).filter(|_| layers.len() < MAX_SNIFFED_LAYERS) {
            content = layer.unwrap(&content, keyring)?.into();
            layers.insert(0, layer);
        }
        Ok((layers, content))
    }

    pub fn extension(self) -> &'static str {
        match self {
            Self::Gzip => "gz",
            Self::Zstd => "zst",
            Self::Age => "age",
        }
    }

    #[cfg_attr(not(feature = "age"), expect(unused_variables, reason = "only age has keys"))]
    pub fn unwrap(self, wrapped: &[u8], keyring: &Keyring) -> Result<Vec<u8>> {
        match self {
            Self::Gzip => self.decompress(|| Ok(GzipMembers(GzDecoder::new(wrapped)))),
            #[cfg(feature = "zstd")]
            Self::Zstd => self.decompress(|| {
                let mut decoder = zstd::Decoder::with_buffer(wrapped)?;
                decoder.window_log_max(MAX_ZSTD_WINDOW_LOG).map(|()| decoder)
            }),
            #[cfg(feature = "age")]
            Self::Age => age::decrypt(wrapped, keyring),
            #[cfg(not(all(feature = "age", feature = "zstd")))]
            _ => Err(self.left_out()),
        }
    }

    /// `previous` is what this layer gave for the version being replaced.
    #[cfg_attr(not(feature = "age"), expect(unused_variables, reason = "only age has keys"))]
    pub fn wrap(self, plain: &[u8], previous: Option<&[u8]>, keyring: &Keyring) -> Result<Vec<u8>> {
        limits::check_size(plain.len() as u64)?;
        let wrapped = match self {
            Self::Gzip => {
                let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
                encoder.write_all(plain)?;
                encoder.finish()?
            }
            #[cfg(feature = "zstd")]
            Self::Zstd => {
                let mut compressor = zstd::bulk::Compressor::new(zstd::DEFAULT_COMPRESSION_LEVEL)?;
                compressor.include_checksum(true)?;
                compressor.compress(plain)?
            }
            #[cfg(feature = "age")]
            Self::Age => age::encrypt(plain, previous, keyring)?,
            #[cfg(not(all(feature = "age", feature = "zstd")))]
            _ => return Err(self.left_out()),
        };
        limits::check_size(wrapped.len() as u64).map(|()| wrapped)
    }

    #[cfg(not(all(feature = "age", feature = "zstd")))]
    fn left_out(self) -> Error {
        Error::needs_feature(&format!("a .{} file", self.extension()), if self == Self::Age { "age" } else { "zstd" })
    }

    fn decompress<R: Read>(self, start: impl Fn() -> io::Result<R>) -> Result<Vec<u8>> {
        let damaged = |error: io::Error| {
            let name = self.extension();
            Error::invalid(format!("not a whole .{name} file ({error}); restore it, or rename it if it is plain"))
        };
        let mut plain = Vec::new();
        let mut decoder = start().map_err(damaged)?;
        decoder.by_ref().take(UNMEASURED_BYTES).read_to_end(&mut plain).map_err(damaged)?;
        let rest = io::copy(&mut decoder.take(limits::MAX_BYTES as u64), &mut io::sink()).map_err(damaged)?;
        if rest > 0 {
            limits::check_size(UNMEASURED_BYTES + rest)?;
            plain = vec![0; (UNMEASURED_BYTES + rest) as usize];
            start().and_then(|mut decoder| decoder.read_exact(&mut plain)).map_err(damaged)?;
        }
        Ok(plain)
    }
}

/// The members of a gzip file, without the zeros that tapes and block devices pad it with.
struct GzipMembers<'a>(GzDecoder<&'a [u8]>);

impl Read for GzipMembers<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let length = self.0.read(buffer)?;
            if length > 0 || buffer.is_empty() {
                return Ok(length);
            }
            let rest = *self.0.get_ref();
            let Some(next) = rest.iter().position(|byte| *byte != 0) else { return Ok(0) };
            self.0 = GzDecoder::new(&rest[next..]);
        }
    }
}
