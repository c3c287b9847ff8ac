//! `Recogniser`: which format, dialect and encoding a file is in.

use std::path::Path;

use globset::GlobMatcher;

use super::layer::Layer;
use super::text::Charset;
use super::{Bytes, Claim, Codec, Keyring, registry};
use crate::error::Result;

/// More layers than anyone stacks; a file can be made to decompress to itself.
const MAX_SNIFFED_LAYERS: usize = 4;

/// A rule without a glob holds for every file. The last rule that matches counts.
#[derive(Clone, Default)]
pub struct Recogniser {
    formats: Vec<(Option<GlobMatcher>, Codec)>,
    charsets: Vec<(Option<GlobMatcher>, Charset)>,
}

/// A glob may spell any number of a path's last parts.
fn last_match<'a, T>(rules: &'a [(Option<GlobMatcher>, T)], path: &Path) -> Option<&'a T> {
    let tails = || (0..path.iter().count()).map(|skipped| path.iter().skip(skipped).collect::<std::path::PathBuf>());
    let matches = |glob: &GlobMatcher| tails().any(|tail| glob.is_match(tail));
    rules.iter().rev().find(|(glob, _)| glob.as_ref().is_none_or(matches)).map(|(_, rule)| rule)
}

impl Recogniser {
    pub fn add_format(&mut self, glob: Option<GlobMatcher>, codec: Codec) {
        self.formats.push((glob, codec));
    }

    /// An encoding for some files wins over one for all, in whatever order they are given.
    pub fn add_charset(&mut self, glob: Option<GlobMatcher>, charset: Charset) {
        match glob {
            Some(_) => self.charsets.push((glob, charset.for_this_file())),
            None => self.charsets.insert(self.charsets.partition_point(|(glob, _)| glob.is_none()), (None, charset)),
        }
    }

    /// The codec for a file that is yet to be written.
    pub fn by_name(&self, path: &Path) -> Option<Codec> {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let mut codec = last_match(&self.formats, path).cloned().or_else(|| Some(Codec::split_name(&name)?.1))?;
        // `--to json secrets.age` must not write plain text.
        if codec.layers.is_empty() {
            codec.layers = Layer::split_name(&name).1;
        }
        Some(Codec { charset: last_match(&self.charsets, path).copied(), ..codec })
    }

    /// The codec of the file at `path`, which holds `content`; `None` if nothing tells.
    pub fn recognise(&self, path: &Path, content: &Bytes, keyring: &Keyring) -> Result<Option<Codec>> {
        let named = self.by_name(path);
        let is_variant = |codec: &Codec| matches!(codec.format.claim(), Claim::VariantOf(_));
        if last_match(&self.formats, path).is_some() || named.as_ref().is_some_and(|codec| !is_variant(codec)) {
            return Ok(named);
        }
        let (mut layers, mut content) = (Vec::new(), content.clone());
        while let Some(layer) = Layer::by_signature(&content).filter(|_| layers.len() < MAX_SNIFFED_LAYERS) {
            content = layer.unwrap(&content, keyring)?.into();
            layers.insert(0, layer);
        }
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let format = registry::by_content(&name, &content[..content.len().min(registry::HEAD_BYTES)]);
        Ok(format.map(|format| Codec { format, layers, charset: last_match(&self.charsets, path).copied() }).or(named))
    }
}
