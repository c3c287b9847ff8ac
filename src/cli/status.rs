//! `persistfs status`: the daemon's own account of itself, as tables or as JSON.

use std::path::PathBuf;
use std::process::ExitCode;

use super::{mount_table, print};
use crate::error::{Error, Result};
use crate::vfs::Status;

pub const EXAMPLES: &str = "\
Examples:
  persistfs status /mnt/app
  persistfs status /mnt/app --json | jq '.clients[] | select(.lag > 1000000)'

Exits 1 when something cannot be committed.";
const SHOWN_ERRORS: usize = 10;

#[derive(clap::Args)]
pub struct StatusArgs {
    /// The mount point, or any path in the mount
    #[arg(value_name = "MNT")]
    mount_point: PathBuf,
    /// Print JSON, for monitoring
    #[arg(long)]
    json: bool,
}

pub fn run(args: &StatusArgs) -> Result<ExitCode> {
    let status: Status = mount_table::ours(&args.mount_point)?.ask("status")?;
    let text = if args.json {
        serde_json::to_string_pretty(&status).map_err(|error| Error::invalid(error.to_string()))? + "\n"
    } else {
        describe(&status)
    };
    print(text.as_bytes())?;
    Ok(if status.ok { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn describe(status: &Status) -> String {
    let daemon = &status.daemon;
    let commit = Some(format!("commit {}", daemon.commit.name()));
    let mode = commit.filter(|_| !daemon.read_only).unwrap_or_else(|| "read-only".into());
    let or_dash = |text: Option<String>| text.unwrap_or_else(|| "-".into());
    let hashes = status.hashes.iter().map(|hash| {
        [
            hash.file.clone(),
            hash.dialect.as_ref().unwrap_or(&hash.format).clone(),
            readable_size(hash.size),
            hash.uncommitted.to_string(),
            or_dash(hash.last_commit.clone()),
        ]
    });
    let clients = status
        .clients
        .iter()
        .map(|client| [client.log.clone(), client.client.clone(), or_dash(client.lag.map(readable_size))]);
    let stuck = status.hashes.iter().filter_map(|hash| hash.commit_error.clone()).chain(daemon.trouble.clone());
    let unreadable = status
        .hashes
        .iter()
        .filter_map(|hash| hash.read_error.clone())
        .chain(status.clients.iter().filter_map(|client| client.error.clone()));
    let recent = status.errors[status.errors.len().saturating_sub(SHOWN_ERRORS)..]
        .iter()
        .map(|report| format!("{} {}", report.time, report.text()));
    let sections = [
        format!("{} ({mode}, pid {})\n", daemon.store, daemon.pid),
        table(["HASH", "FORMAT", "SIZE", "UNCOMMITTED", "LAST COMMIT"], hashes),
        table(["LOG", "CLIENT", "LAG"], clients),
        table(["CANNOT COMMIT"], stuck.map(|line| [line])),
        table(["CANNOT READ"], unreadable.map(|line| [line])),
        table(
            ["GUESSED ENCODING"],
            status.guessed_encodings.iter().map(|guess| [format!("{}: {}", guess.file, guess.message)]),
        ),
        table(["BREAKS ITS SCHEMA"], status.hashes.iter().flat_map(|hash| &hash.violations).map(|line| [line.clone()])),
        table(["RECENT ERRORS"], recent.map(|line| [line])),
    ];
    sections.into_iter().filter(|section| !section.is_empty()).collect::<Vec<String>>().join("\n")
}

/// Nothing if there are no rows.
pub(super) fn table<const N: usize>(heading: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let printable = |cell: String| cell.replace(char::is_control, "?");
    let rows: Vec<[String; N]> =
        [heading.map(str::to_owned)].into_iter().chain(rows.map(|row| row.map(printable))).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(|column| if column + 1 == N { 0 } else { width(column) + 2 });
    let line = |row: &[String; N]| {
        row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect::<String>() + "\n"
    };
    if rows.len() == 1 { String::new() } else { rows.iter().map(line).collect() }
}

fn readable_size(bytes: u64) -> String {
    let unit = [(1u64 << 30, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB")].into_iter().find(|(size, _)| bytes >= *size);
    unit.map_or_else(|| format!("{bytes} B"), |(size, name)| format!("{:.1} {name}", bytes as f64 / size as f64))
}
