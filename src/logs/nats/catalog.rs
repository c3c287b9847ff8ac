//! `Catalog`: which logs the prefix has. A mount that makes or removes one announces it, and a thread
//! also asks every few seconds, which finds what other tools did and shows whether the cluster is well.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;

use super::layout::Layout;
use super::link::{Effort, Link};
use super::stream::Info;
use crate::error::Result;
use crate::store::{Event, EventSink};

const ASKING_PAUSE: Duration = Duration::from_secs(2);
const PAUSE_IN_TROUBLE: Duration = Duration::from_millis(100);

pub(super) struct Catalog {
    link: Arc<Link>,
    pub layout: Layout,
    /// Whether each log exists, and since when that is known. A listing that began earlier cannot undo it.
    logs: Mutex<BTreeMap<PathBuf, (bool, Instant)>>,
    /// What each stream turned out to be.
    paths: Mutex<HashMap<String, Option<PathBuf>>>,
    trouble: Mutex<Option<String>>,
    pub sink: OnceLock<EventSink>,
}

impl Catalog {
    /// Reads the list, and starts the thread that follows it.
    pub fn start(link: Arc<Link>, layout: Layout) -> Result<Arc<Catalog>> {
        let (wake, woken) = mpsc::sync_channel(1);
        link.listen(&layout.announcements(), move || _ = wake.try_send(()))?;
        let (logs, paths, trouble, sink) = Default::default();
        let catalog = Arc::new(Catalog { link, layout, logs, paths, trouble, sink });
        catalog.refresh(catalog.link.effort())?;
        let followed = Arc::downgrade(&catalog);
        std::thread::Builder::new().name("nats-logs".into()).spawn(move || {
            let mut pause = ASKING_PAUSE;
            while woken.recv_timeout(pause) != Err(RecvTimeoutError::Disconnected) {
                let Some(catalog) = followed.upgrade() else { return };
                let trouble = catalog.refresh(catalog.link.small_effort()).err().map(|error| error.to_string());
                pause = if trouble.is_some() { PAUSE_IN_TROUBLE } else { ASKING_PAUSE };
                *catalog.trouble.lock() = trouble;
            }
        })?;
        Ok(catalog)
    }

    pub fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }

    pub fn has(&self, path: &Path) -> bool {
        self.logs.lock().get(path).is_some_and(|(exists, _)| *exists)
    }

    pub fn all(&self) -> Vec<PathBuf> {
        self.logs.lock().iter().filter(|(_, (exists, _))| *exists).map(|(path, _)| path.clone()).collect()
    }

    /// The names in `folder` of logs, or else of folders that have logs in them.
    pub fn list(&self, folder: &Path, wants_folders: bool) -> Vec<OsString> {
        let logs = self.logs.lock();
        let below =
            logs.range(folder.to_owned()..).map_while(|(path, known)| Some((path.strip_prefix(folder).ok()?, known)));
        let names = below.filter(|(_, (exists, _))| *exists).filter_map(|(rest, _)| {
            let mut names = rest.iter();
            names.next().filter(|_| names.next().is_some() == wants_folders)
        });
        names.collect::<BTreeSet<_>>().into_iter().map(ToOwned::to_owned).collect()
    }

    /// Takes in this mount's own change, and tells the others.
    pub fn note(&self, path: &Path, exists: bool) {
        self.logs.lock().insert(path.to_owned(), (exists, Instant::now()));
        self.link.tell(self.layout.announcements(), Bytes::new());
    }

    fn refresh(&self, mut effort: Effort) -> Result<()> {
        let (started, streams) = (Instant::now(), self.streams(&mut effort)?);
        self.paths.lock().retain(|stream, _| streams.contains(stream));
        let mut found = BTreeSet::new();
        for stream in streams {
            found.extend(self.path_of(stream));
        }
        let mut logs = self.logs.lock();
        let mut changed = Vec::new();
        logs.retain(|path, (exists, since)| {
            let stays = *since >= started || *exists && found.contains(path);
            changed.extend((!stays && *exists).then(|| path.clone()));
            stays
        });
        for path in found {
            logs.entry(path).or_insert_with_key(|path| {
                changed.push(path.clone());
                (true, started)
            });
        }
        drop(logs);
        // A folder may come or go with its log.
        let names = changed.iter().flat_map(|path| path.ancestors()).filter(|path| path.parent().is_some());
        self.sink.get().into_iter().for_each(|sink| names.clone().for_each(|path| sink(Event::Entry(path.to_owned()))));
        Ok(())
    }

    fn streams(&self, effort: &mut Effort) -> Result<BTreeSet<String>> {
        #[derive(Deserialize)]
        struct Page {
            total: usize,
            streams: Option<Vec<String>>,
        }
        let (mut streams, mut offset) = (BTreeSet::new(), 0);
        loop {
            let request = json!({"subject": self.layout.all_logs(), "offset": offset});
            let page: Page = self.link.call("STREAM.NAMES", &request, effort)??;
            let names = page.streams.unwrap_or_default();
            offset += names.len();
            let is_last = names.is_empty() || offset >= page.total;
            streams.extend(names);
            if is_last {
                return Ok(streams);
            }
        }
    }

    /// A stream that does not answer is asked again next time, and keeps no other log from showing.
    fn path_of(&self, stream: String) -> Option<PathBuf> {
        if let Some(path) = self.paths.lock().get(&stream) {
            return path.clone();
        }
        let ask = |until| self.link.ask::<Info>(&format!("STREAM.INFO.{stream}"), &json!({}), until);
        let info = ask(self.link.small_effort().deadline).ok()?;
        let path = info.config.subjects.iter().find_map(|subject| self.layout.path(subject));
        let path = path.filter(|path| self.layout.names(path).stream == stream);
        self.paths.lock().insert(stream, path.clone());
        path
    }
}
