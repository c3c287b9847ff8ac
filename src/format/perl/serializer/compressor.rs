//! `Compressor`: the two that Data::Serializer knows. Decompressing stops at the size limit.

use std::io::{Read, Write};

use flate2::Compression;
use flate2::bufread::ZlibDecoder;
use flate2::write::ZlibEncoder;

use super::faults::{damaged, perl_extra, unknown_step};
use crate::error::Result;
use crate::limits;

pub(super) struct Compressor {
    pub(super) compress: fn(&[u8]) -> Result<Vec<u8>>,
    pub(super) decompress: fn(&[u8]) -> Result<Vec<u8>>,
}

impl Compressor {
    pub(super) fn by_name(name: &str) -> Result<Self> {
        match name {
            "Compress::Zlib" => Ok(Self { compress: deflate, decompress: inflate }),
            "Compress::PPMd" => perl_extra!(name, Self { compress: ppmd::compress, decompress: ppmd::decompress }),
            _ => Err(unknown_step("compressor", name, "Compress::Zlib or Compress::PPMd")),
        }
    }
}

fn deflate(plain: &[u8]) -> Result<Vec<u8>> {
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(plain)?;
    Ok(encoder.finish()?)
}

fn inflate(compressed: &[u8]) -> Result<Vec<u8>> {
    read_whole(ZlibDecoder::new(compressed), |decoder| decoder.get_ref().len())
}

/// `unread` gives how much of its input the decoder left.
fn read_whole<D: Read>(mut decoder: D, unread: fn(&D) -> usize) -> Result<Vec<u8>> {
    let mut plain = Vec::new();
    let read = decoder.by_ref().take(limits::MAX_BYTES as u64).read_to_end(&mut plain);
    // One byte more is read apart, so that the buffer does not double for it.
    let excess = read.and_then(|_| decoder.read(&mut [0])).map_err(|_| damaged("the data does not decompress"))?;
    limits::check_size((plain.len() + excess) as u64)?;
    if unread(&decoder) == 0 { Ok(plain) } else { Err(damaged("more follows the compressed data")) }
}

/// Variant I, as a bare stream that ends in a marker. The parameters are Compress::PPMd's defaults.
#[cfg(feature = "perl-extras")]
mod ppmd {
    use std::io::{self, Read, Write};

    use ppmd_rust::{Ppmd8Decoder, Ppmd8Encoder, RestoreMethod};

    use super::{damaged, read_whole};
    use crate::error::Result;

    const ORDER: u32 = 8;
    const MODEL_BYTES: u32 = 4 << 20;

    /// Fails at the end of its bytes, which the decoder would take for the end of the data.
    struct Input<'a>(&'a [u8]);

    impl Read for Input<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            if self.0.is_empty() { Err(io::ErrorKind::InvalidData.into()) } else { self.0.read(buffer) }
        }
    }

    pub(super) fn compress(plain: &[u8]) -> Result<Vec<u8>> {
        let encoder = Ppmd8Encoder::new(Vec::new(), ORDER, MODEL_BYTES, RestoreMethod::CutOff);
        let mut encoder = encoder.map_err(|error| io::Error::other(error.to_string()))?;
        encoder.write_all(plain)?;
        Ok(encoder.finish(true)?)
    }

    pub(super) fn decompress(compressed: &[u8]) -> Result<Vec<u8>> {
        let decoder = Ppmd8Decoder::new(Input(compressed), ORDER, MODEL_BYTES, RestoreMethod::CutOff);
        read_whole(decoder.map_err(|_| damaged("the data does not decompress"))?, |decoder| decoder.get_ref().0.len())
    }
}
