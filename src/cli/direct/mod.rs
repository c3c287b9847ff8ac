//! The commands that need no mount: `get`, `set`, `del`, `unpack` and `pack`. They open one file as
//! a `Hash`, so formats, locks and commits are the mount's own.
//!
//! `keys` spells paths and `changes` edits a value; `unpack` and `pack` go between a value and real
//! files. `place` finds the file, `file` opens and commits it, and `mounts` keeps it in step with
//! mounts of the same file.

mod attributes;
mod changes;
mod failure;
mod file;
mod keys;
mod memory_store;
mod mounts;
mod pack;
mod place;
mod typing;
mod unpack;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::{OsStringValueParser, TypedValueParser};

use self::changes::{Assignment, Conditions};
use self::failure::{Failure, Outcome};
use self::file::HashFile;
use self::keys::KeyName;
use self::place::FileArgs;
use super::{print, with_deep_stack};
use crate::error::{Error, InFile, Result};
use crate::format::Codec;
use crate::format::json::Json;

macro_rules! with_exit_codes {
    ($examples:literal) => {
        concat!(
            "Examples:\n",
            $examples,
            "\n\nExit codes: 0 success, 1 failure, 2 wrong arguments, 3 no such key, 4 a condition failed,\n",
            "5 the file is missing or cannot be read, 6 it is locked."
        )
    };
}

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Print a key of a file; needs no mount
    #[command(after_help = with_exit_codes!(
        "  persistfs get app.yaml db/port\n  persistfs get app.yaml db --to toml\n  cat app.json | persistfs get - name"
    ))]
    Get(Box<GetArgs>),
    /// Change keys of a file in one atomic commit; needs no mount
    #[command(after_help = with_exit_codes!(
        "  persistfs set app.yaml port=81 'db/ports:=[1,2]'\n  persistfs set app.yaml port=81 --if port=80"
    ))]
    Set(Box<SetArgs>),
    /// Remove keys of a file in one atomic commit; needs no mount
    #[command(after_help = with_exit_codes!("  persistfs del app.yaml old mirrors/0"))]
    Del(Box<DelArgs>),
    /// Write a file's keys as real files and directories
    #[command(after_help = with_exit_codes!("  persistfs unpack app.yaml app.d"))]
    Unpack(Box<UnpackArgs>),
    /// Make a file hold what a directory of key files does, changing only what differs
    #[command(after_help = with_exit_codes!("  persistfs pack app.d app.yaml\n  persistfs pack app.d - --to toml"))]
    Pack(Box<PackArgs>),
}

#[derive(clap::Args)]
struct Source {
    /// A file, etcd://HOST:PORT/PREFIX/FILE, or - for standard input
    file: PathBuf,
    /// The format of FILE, such as yaml or json.gz [default: from its name, else its content]
    #[arg(long, value_name = "FORMAT", value_parser = Codec::parse)]
    from: Option<Codec>,
}

#[derive(clap::Args)]
pub(super) struct GetArgs {
    #[command(flatten)]
    source: Source,
    /// A path such as db/port or mirrors/0 [default: the whole file]
    #[arg(value_parser = KeyName::parse)]
    key: Option<KeyName>,
    /// Print it in this format [default: a scalar's text, and json for a map or list]
    #[arg(long, value_name = "FORMAT", value_parser = Codec::parse)]
    to: Option<Codec>,
    /// Add no newline to a scalar's text
    #[arg(long)]
    exact: bool,
    #[command(flatten)]
    options: FileArgs,
}

#[derive(clap::Args)]
pub(super) struct SetArgs {
    #[command(flatten)]
    source: Source,
    /// KEY=TEXT is typed as a write to the key's file is; KEY:=JSON gives an exact value
    #[arg(value_name = "KEY=VALUE", required = true, value_parser = OsStringValueParser::new().try_map(Assignment::parse))]
    assignments: Vec<Assignment>,
    /// Make FILE if it is missing
    #[arg(long)]
    create: bool,
    #[command(flatten)]
    conditions: Conditions,
    #[command(flatten)]
    options: FileArgs,
}

#[derive(clap::Args)]
pub(super) struct DelArgs {
    #[command(flatten)]
    source: Source,
    /// A path such as db/port or mirrors/0; a map or list goes with all that it holds
    #[arg(value_name = "KEY", required = true, value_parser = KeyName::parse_below_top)]
    keys: Vec<KeyName>,
    /// Pass over keys that are missing
    #[arg(long, short)]
    force: bool,
    #[command(flatten)]
    conditions: Conditions,
    #[command(flatten)]
    options: FileArgs,
}

#[derive(clap::Args)]
pub(super) struct UnpackArgs {
    #[command(flatten)]
    source: Source,
    /// A directory that is new or empty
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Add no newline to each key file
    #[arg(long)]
    exact: bool,
    #[command(flatten)]
    options: FileArgs,
}

#[derive(clap::Args)]
pub(super) struct PackArgs {
    /// A directory of key files, as `unpack` makes
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// A file (made if missing), etcd://HOST:PORT/PREFIX/FILE, or - for standard output
    file: PathBuf,
    /// The format of FILE [default: from its name, else from what it holds now; json for -]
    #[arg(long, value_name = "FORMAT", value_parser = Codec::parse)]
    to: Option<Codec>,
    /// Drop no newline from each key file
    #[arg(long)]
    exact: bool,
    #[command(flatten)]
    options: FileArgs,
}

pub(super) fn run(command: &Command) -> Result<ExitCode> {
    with_deep_stack(|| {
        let outcome = match command {
            Command::Get(args) => get(args),
            Command::Set(args) => set(args),
            Command::Del(args) => del(args),
            Command::Unpack(args) => unpack(args),
            Command::Pack(args) => pack(args),
        };
        Ok(outcome.map_or_else(Failure::report, |()| ExitCode::SUCCESS))
    })
}

fn get(args: &GetArgs) -> Outcome<()> {
    let file = HashFile::to_read(&args.source.file, args.source.from.as_ref(), &args.options)?;
    let found = args.key.clone().unwrap_or_default().find_or_view(&file.value()?);
    let (path, value, view) = found.map_err(|failure| failure.in_file(file.label()))?;
    let text = match args.to.clone().or(view) {
        None if !value.is_container() => value.key_text(args.exact).into(),
        // The view of a JSON file would bring along its comments, which jq cannot read.
        Some(codec) if codec != Codec::plain(&Json) => file.view(&path, &codec)?,
        _ => changes::as_json(&value).in_file(file.label())?.into(),
    };
    file.print_warnings();
    // Freeing a large file's values would take a good part of the run.
    std::mem::forget((file, value));
    Ok(print(&text)?)
}

fn set(args: &SetArgs) -> Outcome<()> {
    let new_mode = args.create.then_some(0o666);
    let file = HashFile::to_change(&args.source.file, args.source.from.as_ref(), &args.options, new_mode)?;
    let assignments: Vec<Assignment> =
        args.assignments.iter().map(|assignment| assignment.map_value(|value| file.with_objects(value))).collect();
    let typing = file.typing();
    file.update(|old| {
        args.conditions.check(old)?;
        let mut new = old.clone();
        assignments.iter().try_for_each(|assignment| assignment.apply(&mut new, &typing))?;
        Ok(new)
    })
}

fn del(args: &DelArgs) -> Outcome<()> {
    let file = HashFile::to_change(&args.source.file, args.source.from.as_ref(), &args.options, None)?;
    file.update(|old| {
        args.conditions.check(old)?;
        changes::without(old, &args.keys, args.force)
    })
}

fn unpack(args: &UnpackArgs) -> Outcome<()> {
    let file = HashFile::to_read(&args.source.file, args.source.from.as_ref(), &args.options)?;
    unpack::write(&file.value()?, &args.directory, file.mode_for_copies(), args.exact)?;
    file.print_warnings();
    Ok(())
}

fn pack(args: &PackArgs) -> Outcome<()> {
    let (directory, target) = (args.directory.canonicalize(), super::mount_table::resolve(&args.file));
    if place::is_path(&args.file) && directory.is_ok_and(|inner| target.is_ok_and(|target| target.starts_with(inner))) {
        let cause = "is inside the directory, and would become one of its own keys; choose a place beside it";
        return Err(Error::invalid(cause).in_file(&args.file).into());
    }
    let tree = pack::Tree::read(&args.directory).map_err(Failure::bad_file)?;
    let file = match place::is_standard(&args.file) {
        true => HashFile::to_print(args.to.as_ref(), &args.options)?,
        false => HashFile::to_change(&args.file, args.to.as_ref(), &args.options, Some(tree.mode_for_copies()))?,
    };
    let typing = file.typing();
    file.update(|old| {
        let new = tree.onto(old, &|text, previous, wanted| typing.read(text, previous, wanted, args.exact))?;
        Ok(typing.fit_changes(old, new))
    })
}
