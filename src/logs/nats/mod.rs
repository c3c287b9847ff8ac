//! Logs in NATS JetStream, which many mounts share. Each is a `stream`, and a `bucket` holds the
//! positions and locks. docs/cluster/shared-logs.md gives the layout and the guarantees.
//!
//! Writing goes from `outbox` to `publish`. Reading goes through a `run`, whose length the `ruler`
//! knows. Only `link` is asynchronous.

mod ahead;
mod bucket;
mod catalog;
mod layout;
mod link;
mod lock;
mod log;
mod marks;
mod options;
mod outbox;
mod position;
mod publish;
mod ruler;
mod run;
mod source;
mod stream;

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use rustix::process::{getegid, geteuid};

use self::bucket::Bucket;
use self::catalog::Catalog;
use self::layout::Layout;
use self::link::Link;
use self::log::NatsLog;
use self::options::{Address, Retention};
use self::source::{Cluster, Source};
use self::stream::Info;
pub use super::nats_flags::NatsOptions;
use super::store::{LogStore, StoredLog};
use crate::error::{InFile, Result};
use crate::store::{Access, EventSink};

pub struct NatsLogs(Arc<Cluster>);

impl NatsLogs {
    pub fn connect(url: &str, options: &NatsOptions, file_mode: u32, is_read_only: bool) -> Result<NatsLogs> {
        let (address, max_age) = (Address::parse(url)?, options.checked_max_age()?);
        let (link, layout) = (Arc::new(Link::connect(&address, options).in_file(url)?), Layout::new(&address.prefix));
        let replicas = options.replicas.unwrap_or(if link.is_clustered() { 3 } else { 1 });
        let bucket = Arc::new(Bucket::open(link.clone(), layout.bucket(), replicas, !is_read_only).in_file(url)?);
        let logs = NatsLogs(Arc::new(Cluster {
            catalog: Catalog::start(link.clone(), layout).in_file(url)?,
            link,
            bucket,
            retention: Retention { replicas, max_age, max_bytes: options.max_bytes },
            access: Access { uid: geteuid().as_raw(), gid: getegid().as_raw(), mode: file_mode },
            is_read_only,
            workers: Default::default(),
        }));
        logs.warn_of_other_retention(options);
        Ok(logs)
    }

    /// Applying the flags to a log that others use could remove its lines.
    fn warn_of_other_retention(&self, options: &NatsOptions) {
        let Cluster { link, catalog, .. } = &*self.0;
        if options.replicas.is_none() && options.max_age.is_none() && options.max_bytes.is_none() {
            return;
        }
        for path in catalog.all() {
            let stream = catalog.layout.names(&path).stream;
            let Ok(Some(info)) = Info::of(link, &stream, &mut link.small_effort()) else { return };
            let has = info.retention();
            if options.replicas.is_some_and(|replicas| replicas != has.replicas)
                || options.max_age.is_some_and(|age| Some(age) != has.max_age)
                || options.max_bytes.is_some_and(|bytes| Some(bytes) != has.max_bytes)
            {
                ::log::warn!(
                    "{}: it keeps the replicas and limits that it was made with, as the flags are for new logs; \
                     to change them, run: nats stream edit {stream}",
                    path.display()
                );
            }
        }
    }
}

impl LogStore for NatsLogs {
    fn log(&self, path: &Path) -> Arc<dyn StoredLog> {
        Arc::new(NatsLog::new(Source::new(self.0.clone(), path.to_owned())))
    }

    fn exists(&self, path: &Path) -> bool {
        self.0.catalog.has(path)
    }

    fn list(&self, folder: &Path) -> Result<Option<Vec<OsString>>> {
        Ok(Some(self.0.catalog.list(folder, false)))
    }

    fn folders(&self, folder: &Path) -> Vec<OsString> {
        self.0.catalog.list(folder, true)
    }

    fn subscribe(&self, sink: EventSink) {
        let _ = self.0.catalog.sink.set(sink);
    }

    fn trouble(&self) -> Option<String> {
        self.0.catalog.trouble()
    }
}
