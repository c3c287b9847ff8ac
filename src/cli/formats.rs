//! The flags that say what a file's name and content do not: its format and its encoding.

use globset::{Glob, GlobMatcher};

use crate::error::{Error, Result};
use crate::format::text::Charset;
use crate::format::{Codec, Recogniser};

#[derive(clap::Args, Default)]
#[command(next_help_heading = "Formats")]
pub struct FormatArgs {
    /// The format or dialect of the files that match, such as '*.conf=systemd'; may be repeated
    #[arg(long = "as", value_name = "GLOB=FORMAT", value_parser = parse_format)]
    formats: Vec<(GlobMatcher, Codec)>,
    /// The encoding of text that is not Unicode, such as windows-1251 or '*.ini=gbk'; may be repeated
    #[arg(long = "encoding", value_name = "[GLOB=]NAME", value_parser = parse_encoding)]
    charsets: Vec<(Option<GlobMatcher>, Charset)>,
}

fn parse_glob(text: &str) -> Result<GlobMatcher> {
    let glob = Glob::new(text.trim_start_matches("./")).map_err(|error| Error::invalid(error.kind().to_string()))?;
    Ok(glob.compile_matcher())
}

fn parse_format(text: &str) -> Result<(GlobMatcher, Codec)> {
    let rule = text.rsplit_once('=').filter(|(glob, _)| !glob.is_empty());
    let (glob, name) = rule.ok_or_else(|| Error::invalid("give the files and their format, such as '*.conf=ini'"))?;
    Ok((parse_glob(glob)?, Codec::parse(name)?))
}

fn parse_encoding(text: &str) -> Result<(Option<GlobMatcher>, Charset)> {
    match text.rsplit_once('=') {
        Some((glob, name)) => Ok((Some(parse_glob(glob)?), Charset::parse(name)?)),
        None => Ok((None, Charset::parse(text)?)),
    }
}

impl FormatArgs {
    pub(super) fn recogniser(&self) -> Recogniser {
        let mut recogniser = Recogniser::default();
        self.formats.iter().cloned().for_each(|(glob, codec)| recogniser.add_format(Some(glob), codec));
        self.charsets.iter().cloned().for_each(|(glob, charset)| recogniser.add_charset(glob, charset));
        recogniser
    }
}
