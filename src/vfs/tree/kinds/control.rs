//! `ControlFile`: `MNT/.persistfs` and the files in it: the recent errors, and the daemon's status.

use std::ffi::OsStr;
use std::sync::Arc;
use std::time::SystemTime;

use super::history::HistoryFile;
use super::status::{daemon_status, status};
use crate::error::{Error, Result};
use crate::hash::{Content, Report};
use crate::store::Access;
use crate::vfs::caller::Caller;
use crate::vfs::tree::attributes::{Attributes, Kind};
use crate::vfs::tree::context::Context;
use crate::vfs::tree::item::{Item, Likeness, Names, SharedItem, Style};

const FILES: [(&str, Part); 3] = [("errors", Part::Errors), ("daemon", Part::Daemon), ("status", Part::Status)];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    Folder,
    Errors,
    /// A `DaemonStatus`, which costs little.
    Daemon,
    /// A `Status`, for which the whole store is listed.
    Status,
}

pub struct ControlFile {
    context: Arc<Context>,
    /// The top of the mount.
    top: SharedItem,
    part: Part,
}

fn as_json(value: &impl serde::Serialize) -> Result<String> {
    serde_json::to_string_pretty(value).map(|json| json + "\n").map_err(|error| Error::invalid(error.to_string()))
}

impl ControlFile {
    pub fn folder(context: &Arc<Context>, top: SharedItem) -> SharedItem {
        Arc::new(Self { context: context.clone(), top, part: Part::Folder })
    }
}

impl Item for ControlFile {
    fn style(&self) -> Style {
        if self.part == Part::Folder { Style::Directory } else { Style::Whole }
    }

    fn likeness(&self, later: &dyn Item) -> Likeness {
        Likeness::same_if(later.as_kind::<Self>().is_some_and(|later| later.part == self.part))
    }

    /// Anyone may read the errors, but sees only their own. The rest names every file.
    fn attributes(&self, caller: Caller) -> Result<Attributes> {
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let (for_all, for_owner) = (Access { uid, gid, mode: 0o444 }, Access { uid, gid, mode: 0o400 });
        let line = |report: &Report| format!("{} {}\n", report.time, report.text());
        let (text, access) = match self.part {
            Part::Folder => return Ok(Attributes::directory_for(for_all, SystemTime::now())),
            Part::Errors => (self.context.reports.visible_to(caller.uid).iter().map(line).collect(), for_all),
            _ if ![0, uid].contains(&caller.uid) => (String::new(), for_owner),
            Part::Daemon => (as_json(&daemon_status(&self.context))?, for_owner),
            Part::Status => (as_json(&status(&self.context))?, for_owner),
        };
        Ok(Attributes::whole(Content::new(text), access, SystemTime::now()))
    }

    fn child(&self, name: &OsStr) -> Result<Option<SharedItem>> {
        let part = FILES.into_iter().find(|(own, _)| name == *own).map(|(_, part)| part);
        let file = part
            .map(|part| Arc::new(Self { context: self.context.clone(), top: self.top.clone(), part }) as SharedItem);
        Ok(file.or_else(|| HistoryFile::directory(&self.context, &self.top, name)))
    }

    fn children(&self) -> Result<Names> {
        Ok(FILES.map(|(name, _)| (name.into(), Kind::File)).into())
    }
}
