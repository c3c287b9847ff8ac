//! `.editorconfig`. A section's name is a glob, which may hold brackets of its own. The specification
//! has no comments after a value, but its older libraries do, so none is ever written.

use std::borrow::Cow;

use crate::error::{Error, Result};
use crate::format::assignments::syntax::{BLANKS, Place, Read, Row, Sections, Syntax, check_unquoted, legalised};

pub struct EditorConfig;

fn uncommented(line: &str) -> &str {
    let comment = line.match_indices(['#', ';']).map(|(at, _)| at).find(|at| line[..*at].ends_with(BLANKS));
    &line[..comment.unwrap_or(line.len())]
}

impl Syntax for EditorConfig {
    fn read(&self, row: &Row) -> Result<Read> {
        if row.is_blank_or(&['#', ';']) {
            return Ok(Read::Nothing);
        }
        let line = uncommented(row.text);
        if line.starts_with('[') {
            return row.header(line.rfind(']'), false);
        }
        match line.find(['=', ':']).filter(|sign| *sign > 0) {
            Some(sign) => row.literal(row.trimmed(0..sign), row.trimmed(sign + 1..line.len())),
            None => Ok(row.unknown()),
        }
    }

    fn legal_name<'a>(&self, name: &'a str, is_section: bool) -> Cow<'a, str> {
        if is_section && !name.is_empty() {
            return name.replace(|character: char| character.is_control() || "#;".contains(character), "_").into();
        }
        legalised(name, |character| "=:#;".contains(character))
    }

    fn spell(&self, text: &str, _: &Place) -> Result<String> {
        check_unquoted(text, "EditorConfig")?;
        if text.starts_with(['#', ';']) || uncommented(text) != text || text == "\"\"" {
            let cause = "some EditorConfig libraries take # or ; after a space for a comment, and \"\" for no text";
            return Err(Error::invalid(cause));
        }
        Ok(text.to_owned())
    }

    fn fold<'a>(&self, name: &'a str, is_section: bool) -> Cow<'a, str> {
        if is_section { name.into() } else { name.to_lowercase().into() }
    }

    fn sections(&self) -> Sections {
        Sections::Optional
    }
}
