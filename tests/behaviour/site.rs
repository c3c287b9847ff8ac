//! `Site`: a mount of either kind of store, and a way to look into that store behind its back.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, Weak};

use inotify::{Inotify, WatchMask};

use crate::cluster::Cluster;
use crate::support::mount::Mount;

#[derive(Clone, Copy, PartialEq)]
pub enum Store {
    Local,
    Etcd,
}

pub struct Site {
    mount: Mount,
    backing: Backing,
}

enum Backing {
    Local(RefCell<(Inotify, Vec<String>)>),
    Etcd(Arc<Cluster>, String),
}

/// Tests that overlap share a server, and the last of them stops it.
fn shared_cluster() -> Arc<Cluster> {
    static RUNNING: Mutex<Weak<Cluster>> = Mutex::new(Weak::new());
    let mut running = RUNNING.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    running.upgrade().unwrap_or_else(|| {
        let cluster = Arc::new(Cluster::start_with(1, &["--heartbeat-interval=10", "--election-timeout=50"], &[]));
        *running = Arc::downgrade(&cluster);
        cluster
    })
}

impl Store {
    pub fn mount(self, files: &[(&str, &str)], flags: &[&str]) -> Site {
        let (mount, backing) = match self {
            Store::Local => {
                let (mount, inotify) = (Mount::unmounted(files), Inotify::init().unwrap());
                // The events of the old names keep the kernel from folding two renames into one.
                inotify.watches().add(&mount.store, WatchMask::MOVE | WatchMask::MODIFY | WatchMask::DELETE).unwrap();
                (mount, Backing::Local(RefCell::new((inotify, Vec::new()))))
            }
            Store::Etcd => {
                let (cluster, prefix) = (shared_cluster(), format!("{:x}", fastrand::u64(..)));
                files.iter().for_each(|(name, text)| cluster.put(&format!("{prefix}/{name}"), text));
                (Mount::unmounted(&[]), Backing::Etcd(cluster, prefix))
            }
        };
        let mut site = Site { mount, backing };
        site.time_limit = std::time::Duration::from_secs(100);
        site.start(flags);
        site
    }
}

impl Site {
    pub fn start(&mut self, flags: &[&str]) {
        match &self.backing {
            Backing::Local(_) => self.mount.start(flags),
            Backing::Etcd(cluster, prefix) => {
                self.mount.start_on(&cluster.url(prefix), &[flags, &["--etcd-timeout", "60s"]].concat())
            }
        }
    }

    #[track_caller]
    pub fn stored(&self, name: &str) -> String {
        match &self.backing {
            Backing::Local(_) => self.mount.stored(name),
            Backing::Etcd(cluster, prefix) => {
                String::from_utf8(cluster.get(&format!("{prefix}/{name}")).unwrap()).unwrap()
            }
        }
    }

    /// Changes a file as another program would.
    pub fn put(&self, name: &str, text: &str) {
        match &self.backing {
            Backing::Local(_) => {
                std::fs::write(self.root.join("next"), text).unwrap();
                std::fs::rename(self.root.join("next"), self.store.join(name)).unwrap();
            }
            Backing::Etcd(cluster, prefix) => cluster.put(&format!("{prefix}/{name}"), text),
        }
    }

    /// Removes a file as another program would.
    pub fn remove(&self, name: &str) {
        match &self.backing {
            Backing::Local(_) => std::fs::remove_file(self.store.join(name)).unwrap(),
            Backing::Etcd(cluster, prefix) => cluster.delete(&format!("{prefix}/{name}")),
        }
    }

    /// Every file in the store, sorted and joined by spaces.
    pub fn files(&self) -> String {
        let names: Vec<String> = match &self.backing {
            Backing::Local(_) => {
                self.sh("find store ! -type d -printf '%P\\n' | sort").lines().map(Into::into).collect()
            }
            Backing::Etcd(cluster, prefix) => {
                cluster.keys(&format!("{prefix}/")).iter().map(|key| key[prefix.len() + 1..].into()).collect()
            }
        };
        names.join(" ")
    }

    /// How often a file that was there at the start has been replaced, written or removed.
    pub fn changes(&self, name: &str) -> usize {
        match &self.backing {
            Backing::Local(watch) => {
                let (inotify, seen) = &mut *watch.borrow_mut();
                while let Ok(events) = inotify.read_events(&mut [0; 4096]) {
                    seen.extend(events.filter_map(|event| Some(event.name?.to_string_lossy().into_owned())));
                }
                seen.iter().filter(|changed| *changed == name).count()
            }
            Backing::Etcd(cluster, prefix) => {
                let found = cluster.ctl(&["get", &format!("{prefix}/{name}"), "-w", "json"]);
                serde_json::from_str::<serde_json::Value>(&found).unwrap()["kvs"][0]["version"].as_u64().unwrap()
                    as usize
                    - 1
            }
        }
    }

    /// A directory's names as it lists them, joined by spaces.
    pub fn list(&self, directory: &str) -> String {
        let entries = std::fs::read_dir(self.mnt.join(directory)).unwrap();
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect::<Vec<String>>().join(" ")
    }

    /// A hash or a part of one as compact JSON, with its digits and order.
    pub fn json(&self, directory: &str) -> String {
        serde_json::from_str::<serde_json::Value>(&self.read(&format!("{directory}.json"))).unwrap().to_string()
    }
}

impl Deref for Site {
    type Target = Mount;

    fn deref(&self) -> &Mount {
        &self.mount
    }
}

impl DerefMut for Site {
    fn deref_mut(&mut self) -> &mut Mount {
        &mut self.mount
    }
}

pub const APP: &str = "\
# The service
port: 8080   # public
name: 'web'

db:
  host: localhost  # for now
  pool: 5
hosts: [a, b, c]
";

impl Store {
    /// A store with `APP` as `app.yaml`.
    pub fn app(self, flags: &[&str]) -> Site {
        self.mount(&[("app.yaml", APP)], flags)
    }
}
