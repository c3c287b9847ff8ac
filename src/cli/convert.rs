//! `persistfs convert`: one file from one format to another, without a mount. It uses each format's
//! strict writer, so a value that does not fit is an error, and says where a type had to change.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use super::formats::FormatArgs;
use crate::error::{Error, InFile, Result};
use crate::format::{Bytes, Codec, Format, Keyring, Recogniser};
use crate::limits;
use crate::store::{Access, local};
use crate::value::{Map, Value, portable};

#[derive(clap::Args)]
pub struct ConvertArgs {
    /// The file to read, or - for standard input
    #[arg(value_name = "IN")]
    pub input: PathBuf,
    /// The file to write, or - for standard output
    #[arg(value_name = "OUT")]
    pub output: PathBuf,
    /// The format of IN, such as yaml, json.gz or systemd [default: from its name, else its content]
    #[arg(long, value_name = "FORMAT")]
    pub from: Option<String>,
    /// The format of OUT [default: from its name, else from what it holds now]
    #[arg(long, value_name = "FORMAT")]
    pub to: Option<String>,
    /// What maps with a __CLASS__ key become in a format that has objects
    #[arg(long, value_enum, default_value_t)]
    pub classes: Classes,
    #[command(flatten)]
    pub formats: FormatArgs,
}

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub enum Classes {
    /// Objects in phpser, dumper and perldata; plain maps in the formats that MooseX::Storage may read
    #[default]
    Auto,
    /// Always objects
    Objects,
    /// Always plain maps
    Plain,
}

pub fn run(args: &ConvertArgs, keyring: &Keyring) -> Result<()> {
    let (input, output) = (label(&args.input, "standard input"), label(&args.output, "standard output"));
    let (bytes, input_mode) = read(&args.input).in_file(input)?;
    let from = input_codec(args, &bytes, keyring).in_file(input)?;
    let source = from.open(bytes, keyring).in_file(input)?;
    source.warnings().iter().for_each(|warning| note(input, warning));

    let is_replaced = !is_standard(&args.output) && args.output.is_file();
    let previous = is_replaced.then(|| read(&args.output).ok()).flatten().map(|(bytes, _)| bytes).unwrap_or_default();
    let to = output_codec(args, &previous, keyring).in_file(output)?;
    let is_json5_to_json = from.format.name() == "json5" && to.format.name() == "json";
    let is_same_format = !is_json5_to_json && from.own_form_of(&to).or_else(|| to.own_form_of(&from)).is_some();
    let copy = || to.format.copy(source.unlayered().unwrap_or_else(|| source.clone()).bytes(), keyring);
    let copied = (is_same_format && args.classes != Classes::Objects).then(copy).transpose().in_file(output)?;
    let mut converted = if let Some(copied) = copied.flatten() {
        copied
    } else {
        let exported = source.exported().in_file(input)?;
        let value = to.format.with_known_tags(&exported);
        if !value.is_identical(&exported) {
            note(output, &format!("{} has no tags, so those of the input are left out", to.format.name()));
        }
        let value = with_objects(&value, args.classes, from.format, to.format, output);
        encode(to.format, &value, keyring, output).in_file(output)?
    };
    for (position, layer) in to.layers.iter().enumerate() {
        let previous = Some(previous.as_ref()).filter(|_| position + 1 == to.layers.len());
        converted = layer.wrap(&converted, previous, keyring).in_file(output)?;
    }
    let is_exposed = source.is_secret() && !to.is_encrypted();
    write(&args.output, &converted, input_mode, if is_exposed { 0o700 } else { 0o777 }).in_file(output)
}

fn is_standard(path: &Path) -> bool {
    path.as_os_str() == "-"
}

fn label<'a>(path: &'a Path, stream: &'a str) -> &'a Path {
    if is_standard(path) { Path::new(stream) } else { path }
}

fn note(file: &Path, text: &str) {
    // A closed stderr must not fail the conversion.
    let _ = writeln!(io::stderr(), "persistfs: {}: {text}", file.display());
}

/// The content, and the widest mode that a copy of it should have.
pub(super) fn read(path: &Path) -> Result<(Bytes, u32)> {
    let mut bytes = Vec::new();
    let (source, mode): (Box<dyn Read>, u32) = if is_standard(path) {
        (Box::new(io::stdin()), 0o666)
    } else {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        limits::check_size(metadata.len())?;
        bytes = crate::memory::buffer_for(metadata.len() as usize);
        (Box::new(file), if metadata.is_file() { metadata.mode() & 0o666 | 0o600 } else { 0o666 })
    };
    source.take(limits::MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    limits::check_size(bytes.len() as u64)?;
    Ok((bytes.into(), mode))
}

fn unknown_format(flag: &str) -> Error {
    Error::invalid(format!("neither name nor content tells its format; give it with {flag}"))
}

/// The rules of `--as` and `--encoding`, under a `--from` or `--to` that holds for any file.
fn recogniser(args: &ConvertArgs, flag: Option<&str>) -> Result<Recogniser> {
    let mut recogniser = args.formats.recogniser();
    flag.map(Codec::parse).transpose()?.into_iter().for_each(|codec| recogniser.add_format(None, codec));
    Ok(recogniser)
}

fn input_codec(args: &ConvertArgs, content: &Bytes, keyring: &Keyring) -> Result<Codec> {
    let codec =
        recogniser(args, args.from.as_deref())?.recognise(&std::path::absolute(&args.input)?, content, keyring)?;
    codec.ok_or_else(|| unknown_format("--from"))
}

fn output_codec(args: &ConvertArgs, previous: &Bytes, keyring: &Keyring) -> Result<Codec> {
    let recogniser = recogniser(args, args.to.as_deref())?;
    match recogniser.by_name(&args.output) {
        Some(codec) => Ok(codec),
        None => recogniser.recognise(&args.output, previous, keyring)?.ok_or_else(|| unknown_format("--to")),
    }
}

fn with_objects(value: &Value, classes: Classes, from: &dyn Format, to: &'static dyn Format, output: &Path) -> Value {
    if classes == Classes::Plain || !to.has_classes() || !portable::has_class_key(value) {
        return value.clone();
    }
    if classes == Classes::Objects {
        return portable::unwrap_objects(value);
    }
    // A source that has objects of its own meant the key as data.
    if from.has_classes() {
        return value.clone();
    }
    if matches!(to.name(), "phpser" | "dumper" | "perldata") && !has_versioned_class(value) {
        return portable::unwrap_objects(value);
    }
    note(output, "maps with __CLASS__ stay plain, as MooseX::Storage needs; --classes objects makes objects of them");
    value.clone()
}

/// Only MooseX::Storage writes a class as `Point-0.01`.
fn has_versioned_class(value: &Value) -> bool {
    let is_versioned = |map: &Map| map.get(portable::CLASS_KEY).is_some_and(|name| name.scalar_bytes().contains(&b'-'));
    matches!(value, Value::Map(map) if is_versioned(map))
        || value.children().any(|(_, child)| has_versioned_class(child))
}

fn encode(format: &'static dyn Format, value: &Value, keyring: &Keyring, output: &Path) -> Result<Vec<u8>> {
    let bytes = format.encode(value, keyring)?;
    limits::check_size(bytes.len() as u64)?;
    if let Some(change) = first_change(value, &format.open(Bytes::copy_from_slice(&bytes), keyring)?.exported()?) {
        note(
            output,
            &change
                .with_advice(format!("{} cannot hold it as it is, and there may be more such keys", format.name()))
                .to_string(),
        );
    }
    Ok(bytes)
}

fn first_change(value: &Value, read_back: &Value) -> Option<Error> {
    if value.type_of() != read_back.type_of() && value.class().is_none() {
        return Some(Error::invalid(format!(
            "{} reads back as {}",
            value.type_of().name(),
            read_back.type_of().name()
        )));
    }
    value.children().find_map(|(step, child)| match read_back.child(&step) {
        Some(read_back) => first_change(child, read_back).map(|change| change.under(step)),
        None => value.class().is_none().then(|| Error::invalid("reads back under another name").under(step)),
    })
}

/// Not the store's commit protocol, whose lock file would become a key if `path` is in a mount.
/// A new file gets `new_mode` less the umask, and an old one keeps its mode; neither exceeds `widest`.
pub(super) fn write(path: &Path, bytes: &[u8], new_mode: u32, widest: u32) -> Result<()> {
    if is_standard(path) {
        let mut stdout = io::stdout().lock();
        return Ok(stdout.write_all(bytes).and_then(|()| stdout.flush())?);
    }
    let old = fs::metadata(path).ok();
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        return Ok(File::options().write(true).open(path)?.write_all(bytes)?);
    }
    let path = if old.is_some() { path.canonicalize()? } else { std::path::absolute(path)? };
    let folder = path.parent().unwrap_or(&path);
    let mode = Permissions::from_mode(if old.is_some() { 0o600 } else { new_mode & widest });
    let mut temporary =
        tempfile::Builder::new().prefix(".persistfs").suffix(".tmp").permissions(mode).tempfile_in(folder)?;
    temporary.write_all(bytes)?;
    if let Some(old) = old {
        let Access { uid, gid, mode } = local::meta_of(&path, &old).access;
        // Only root may give a file away, and another group must not get the old one's rights.
        let _ = fchown(temporary.as_file(), Some(uid), None);
        let kept = if fchown(temporary.as_file(), None, Some(gid)).is_ok() { 0o777 } else { 0o707 };
        temporary.as_file().set_permissions(Permissions::from_mode(mode & kept & widest))?;
    }
    temporary.as_file().sync_all()?;
    temporary.persist(&path).map_err(|error| error.error)?;
    Ok(local::sync_parent(&path)?)
}
