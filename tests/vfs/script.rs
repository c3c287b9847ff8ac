//! `Script`: processes that exist only as answers.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use persistfs::vfs::{Fate, Holding, Moment, Processes};

/// Whatever is not set holds nothing, is alive and has no parent.
#[derive(Default)]
pub struct World {
    pub holding: HashMap<u32, Holding>,
    pub fate: HashMap<u32, Fate>,
    pub parent: HashMap<u32, u32>,
    pub newcomers: Vec<u32>,
    /// Each look for newcomers adds the last of these.
    pub latecomers: Vec<u32>,
    pub is_list_hidden: bool,
    pub in_exec: Vec<u32>,
    pub program: HashMap<u32, &'static str>,
}

#[derive(Default)]
pub struct Script(pub Mutex<World>);

impl Processes for Script {
    fn now(&self) -> Moment {
        Moment { last_pid: None, since_boot: Duration::ZERO, instant: Instant::now() }
    }

    fn started_since(&self, _: Moment) -> Option<Vec<u32>> {
        let world = &mut *self.0.lock().unwrap();
        let seen = world.newcomers.clone();
        world.newcomers.extend(world.latecomers.pop());
        (!world.is_list_hidden).then_some(seen)
    }

    fn holding(&self, pid: u32, _: u64) -> Holding {
        self.0.lock().unwrap().holding.get(&pid).copied().unwrap_or(if pid == 0 {
            Holding::Unknown
        } else {
            Holding::No
        })
    }

    fn has_open(&self, pid: u32, inode: u64) -> bool {
        self.holding(pid, inode) == Holding::Yes
    }

    fn fate(&self, pid: u32) -> Fate {
        self.0.lock().unwrap().fate.get(&pid).copied().unwrap_or(if pid == 0 { Fate::Unknown } else { Fate::NotKilled })
    }

    fn is_in_exec(&self, pid: u32) -> bool {
        self.0.lock().unwrap().in_exec.contains(&pid)
    }

    fn lineage(&self, pid: u32) -> Vec<u32> {
        let world = self.0.lock().unwrap();
        std::iter::successors(Some(pid).filter(|pid| *pid != 0), |pid| world.parent.get(pid).copied()).collect()
    }

    fn parent(&self, pid: u32) -> Option<u32> {
        self.0.lock().unwrap().parent.get(&pid).copied()
    }

    fn program(&self, pid: u32) -> String {
        self.0.lock().unwrap().program.get(&pid).map_or(format!("program {pid}"), |name| name.to_string())
    }

    fn trace_of_children(&self, _: u32) -> Option<u64> {
        None
    }

    fn was_given_name(&self, _: u32, _: &OsStr) -> bool {
        false
    }

    fn has_namesake_open(&self, _: u32, _: &OsStr) -> bool {
        false
    }

    fn groups(&self, _: u32) -> Vec<u32> {
        Vec::new()
    }

    fn session(&self, _: u32) -> Option<i32> {
        None
    }
}
