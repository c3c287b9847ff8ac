//! A log's files as text: the current one as it grows, and the last line of them all.

use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::chain::Chain;
use crate::error::Result;
use crate::logs::lines::MAX_LINE_BYTES;
use crate::logs::store::{Text, TextMeta};
use crate::store::local::meta_of;

pub struct CurrentFile {
    pub file: File,
    pub path: PathBuf,
}

impl Text for CurrentFile {
    fn read_at(&mut self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        Ok(super::file::content::fill(&self.file, buffer, offset)?)
    }

    fn meta(&self) -> Result<TextMeta> {
        Ok(text_meta(&self.path, &self.file.metadata()?))
    }
}

pub fn text_meta(path: &Path, metadata: &Metadata) -> TextMeta {
    let meta = meta_of(path, metadata);
    TextMeta { identity: metadata.ino(), size: meta.size, modified: meta.modified, access: meta.access }
}

/// The last line that is not empty in the newest file that has one. Of a compressed file the first
/// line is taken instead, to spare decompressing it all.
pub fn last_line(chain: &mut Chain<'_>) -> Result<Vec<u8>> {
    for index in (0..chain.generations.len()).rev() {
        let is_plain = chain.generations[index].is_plain();
        let end = if is_plain { chain.end(index)? } else { u64::MAX };
        for size in [4 << 10, 1 << 20, MAX_LINE_BYTES as u64 + 2] {
            let mut bytes = vec![0; size.min(end) as usize];
            let start = if is_plain { end - bytes.len() as u64 } else { 0 };
            let count = chain.content(index)?.read_at(&mut bytes, start)?;
            let (is_all, is_after_hole) = ((count as u64) < size, is_plain && bytes.starts_with(&[0; 8]));
            let lines = bytes[..count].split(|&byte| byte == b'\n').map(without_hole);
            let mut lines = lines.filter(|line| !line.is_empty());
            let line = if is_plain { lines.next_back() } else { lines.next() };
            match line {
                // Another line beside it shows that this one is whole.
                Some(line) if is_all || lines.next().is_some() || is_after_hole || size > MAX_LINE_BYTES as u64 => {
                    return Ok(line.to_vec());
                }
                None if is_all || is_after_hole => break,
                _ => {}
            }
        }
    }
    Ok(Vec::new())
}

fn without_hole(line: &[u8]) -> &[u8] {
    &line[line.iter().take_while(|&&byte| byte == 0).count()..]
}
