//! The flag that names JSON Schemas.

use std::path::PathBuf;

use globset::{GlobBuilder, GlobMatcher};

use crate::error::{Error, Result};
use crate::schema::Schemas;

#[derive(clap::Args, Default)]
#[command(next_help_heading = "Schemas")]
pub struct SchemaArgs {
    /// Refuse changes that break the JSON Schema in FILE, such as 'app.*=app.schema.json'; may be repeated
    #[arg(long = "schema", value_name = "GLOB=FILE", value_parser = parse_rule)]
    schemas: Vec<(GlobMatcher, PathBuf)>,
}

fn parse_rule(text: &str) -> Result<(GlobMatcher, PathBuf)> {
    let rule = text.split_once('=').filter(|(glob, file)| !glob.is_empty() && !file.is_empty());
    let (glob, file) =
        rule.ok_or_else(|| Error::invalid("give the files and their schema, such as 'app.yaml=app.schema.json'"))?;
    let glob = GlobBuilder::new(glob.trim_start_matches("./")).literal_separator(true).build();
    Ok((glob.map_err(|error| Error::invalid(error.kind().to_string()))?.compile_matcher(), file.into()))
}

impl SchemaArgs {
    pub(super) fn load(&self) -> Result<Schemas> {
        let mut schemas = Schemas::default();
        self.schemas.iter().try_for_each(|(glob, file)| schemas.add(glob.clone(), file))?;
        Ok(schemas)
    }
}
