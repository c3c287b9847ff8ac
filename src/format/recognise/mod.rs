//! `Recogniser`: which format, dialect and encoding a file is in. `--as` comes first, then a
//! format's extension, then its signature, and last the `names` of config files. Where those leave
//! a choice, as `.ini` and `.conf` do, the `content` decides.

mod content;
mod names;

use std::borrow::Cow;
use std::path::Path;

use globset::GlobMatcher;

use self::content::Sample;
use self::names::Hint;
use super::layer::Layer;
use super::text::{Charset, GUESS_WARNING};
use super::{Bytes, Claim, Codec, Format, HEAD_BYTES, Keyring, dotenv, json, registry, xml};
use crate::error::Result;

const TEXT_FAMILIES: [&str; 8] = ["json", "yaml", "toml", "xml", "ini", "env", "properties", "plist"];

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

    /// The encoding that was named for this file.
    pub fn charset(&self, path: &Path) -> Option<Charset> {
        last_match(&self.charsets, path).copied()
    }

    /// The codec that a rule or an extension gives, for a file that is yet to be written.
    pub fn by_name(&self, path: &Path) -> Option<Codec> {
        let name = file_name(path);
        let (bare_name, layers) = Layer::split_name(&name);
        let mut codec = last_match(&self.formats, path).cloned().or_else(|| Some(Codec::split_name(&name)?.1))?;
        // `--to json secrets.age` must not write plain text.
        if codec.layers.is_empty() {
            codec.layers = layers;
        }
        if let Some(Hint::Format(dialect)) = names::hint(path, bare_name)
            && codec.format.name() == "ini"
            && dialect.family() == "ini"
        {
            codec.format = dialect;
        }
        Some(Codec { charset: self.charset(path), ..codec })
    }

    /// Whether a file of this name may be a hash through `FILE.keys`, so that it is worth reading.
    pub fn knows_name(&self, path: &Path) -> bool {
        self.by_name(path).is_some() || names::hint(path, Layer::split_name(&file_name(path)).0).is_some()
    }

    /// The codec of the file at `path`, which holds `content`; `None` if nothing tells. That is
    /// all that commands and `FILE.keys` ask. A hash under its own name must pass older and narrower
    /// tests as well, and then gets its codec from `refine`.
    pub fn recognise(&self, path: &Path, content: &Bytes, keyring: &Keyring) -> Result<Option<Codec>> {
        let with_declared_charset = |codec: Codec| match codec.format.family() {
            "xml" | "plist" => Codec { charset: codec.charset.or_else(|| xml::declared_charset(content)), ..codec },
            _ => codec,
        };
        Ok(self.find_codec(path, content, keyring)?.map(with_declared_charset))
    }

    fn find_codec(&self, path: &Path, content: &Bytes, keyring: &Keyring) -> Result<Option<Codec>> {
        let named = self.by_name(path);
        let is_variant = |codec: &Codec| matches!(codec.format.claim(), Claim::VariantOf(_));
        if last_match(&self.formats, path).is_some() || named.as_ref().is_some_and(|codec| !is_variant(codec)) {
            return Ok(named.map(|codec| self.refine(path, codec, || Some(content.clone()), keyring)));
        }
        let (layers, content) = Layer::unwrap_by_signature(content, keyring)?;
        let (name, charset) = (file_name(path), self.charset(path));
        let (bare_name, named_layers) = Layer::split_name(&name);
        let by_hint = || Sample::new(path, &content, charset).format(names::hint(path, bare_name)?);
        let format = match registry::by_content(&name, &content[..content.len().min(HEAD_BYTES)]) {
            Some(found) if found.name() == "json" => {
                by_hint().filter(|hinted| hinted.name() == "json5").or(Some(found))
            }
            found => found.or_else(by_hint),
        };
        let layers = if content.is_empty() && layers.is_empty() { named_layers } else { layers };
        Ok(format.map(|format| Codec { format, layers, charset }).or(named))
    }

    /// Why the text of this file may be misread or refused for want of `--encoding`. `head` gives up to so
    /// many bytes of its start, and the file is loaded only if that is not Unicode.
    pub fn encoding_doubt(
        &self,
        path: &Path,
        head: impl Fn(usize) -> Bytes,
        load: impl FnOnce() -> Option<Bytes>,
        keyring: &Keyring,
    ) -> Option<String> {
        let is_cut_off = |fault: std::str::Utf8Error| fault.error_len().is_none();
        let is_text_format = |format: &dyn Format| TEXT_FAMILIES.contains(&format.family());
        let may_be_text = match self.by_name(path) {
            Some(codec) => is_text_format(codec.format) && codec.layers.is_empty(),
            None => self.knows_name(path) || registry::by_signature(&head(HEAD_BYTES)).is_some_and(is_text_format),
        };
        if !may_be_text || std::str::from_utf8(&head(usize::MAX)).err().is_none_or(is_cut_off) {
            return None;
        }
        let content = load()?;
        match self.recognise(path, &content, keyring).ok()??.open(content, keyring) {
            Ok(document) => document.warnings().iter().find(|warning| *warning == GUESS_WARNING).cloned(),
            Err(error) => Some(error.to_string()).filter(|cause| cause.contains("--encoding")),
        }
    }

    /// `found`, the codec that a file's extension or signature gives, with the rules applied and the
    /// dialect chosen. `load` is called only if that takes the file's content.
    pub fn refine(&self, path: &Path, found: Codec, load: impl FnOnce() -> Option<Bytes>, keyring: &Keyring) -> Codec {
        let (rule, charset) = (last_match(&self.formats, path), self.charset(path));
        let named = self.by_name(path).filter(|named| rule.is_some() || named.format.family() == found.format.family());
        let codec = named.unwrap_or(Codec { charset, ..found });
        let is_forced = rule.is_some_and(|rule| !matches!(rule.format.name(), "ini" | "env"));
        let format: &dyn Format = match codec.format.family() {
            _ if is_forced => return codec,
            "env" => &dotenv::DOTENV,
            "json" if matches!(names::hint(path, &file_name(path)), Some(Hint::Format(format)) if format.name() == "json5") => {
                &json::Json5
            }
            "ini" => {
                let unwrap = |content: Bytes, layer: &Layer| Some(layer.unwrap(&content, keyring).ok()?.into());
                let content = load().and_then(|content| codec.layers.iter().rev().try_fold(content, unwrap));
                content.map_or(codec.format, |content| Sample::new(path, &content, charset).ini(codec.format))
            }
            _ => codec.format,
        };
        Codec { format, ..codec }
    }
}

fn file_name(path: &Path) -> Cow<'_, str> {
    path.file_name().unwrap_or_default().to_string_lossy()
}
