//! A power cut at every system call of a workload. The daemon's trace feeds a model of a disk that
//! may forget whatever was not synced, and each store it could leave is recovered and checked.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use persistfs::hash::{CommitMode, Hashes, Reports, Settings};
use persistfs::store::local::LocalStore;

use crate::common::*;
use crate::strace::Tracer;

const CALLS: &str = "--trace=/^(open|openat|write|pwrite64|ftruncate|fsync|fdatasync|rename.*|unlink.*)$";

type Image = BTreeMap<PathBuf, Arc<Vec<u8>>>;

/// Every state that each file and folder has had since its last sync. The disk may hold any of them.
#[derive(Default)]
struct Disk {
    files: Vec<Vec<Arc<Vec<u8>>>>,
    folders: BTreeMap<PathBuf, Vec<BTreeMap<PathBuf, usize>>>,
}

impl Disk {
    fn file(&mut self, path: &Path) -> Option<&mut Vec<Arc<Vec<u8>>>> {
        Some(&mut self.files[*self.folders.get(path.parent()?)?.last()?.get(path)?])
    }

    fn change_names(&mut self, path: &Path, change: impl FnOnce(&mut BTreeMap<PathBuf, usize>)) {
        let states = self.folders.entry(path.parent().unwrap().into()).or_insert_with(|| vec![BTreeMap::new()]);
        let mut next = states.last().unwrap().clone();
        change(&mut next);
        states.push(next);
    }

    fn change_bytes(&mut self, path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
        let states = self.file(path).unwrap();
        let mut next = states.last().unwrap().to_vec();
        change(&mut next);
        states.push(next.into());
    }

    fn create(&mut self, path: &Path, bytes: Vec<u8>) {
        let number = self.files.len();
        self.files.push(vec![bytes.into()]);
        self.change_names(path, |names| _ = names.insert(path.into(), number));
    }

    fn sync(&mut self, path: &Path) {
        self.folders.get_mut(path).into_iter().for_each(|states| drop(states.drain(..states.len() - 1)));
        self.file(path).into_iter().for_each(|states| drop(states.drain(..states.len() - 1)));
    }

    /// Takes one line of `strace -y -xx`, and says whether it changed the store.
    fn apply(&mut self, line: &str, store: &Path) -> bool {
        let Some((call, arguments)) = line.split_once('(') else { return false };
        let call = call.rsplit(' ').next().unwrap();
        let arguments: Vec<&str> = arguments.rsplit_once(')').unwrap().0.split(", ").collect();
        let texts: Vec<Vec<u8>> = (arguments.iter().filter(|argument| !argument.starts_with("AT_FDCWD")))
            .filter_map(|argument| hex::decode(argument.split(['"', '<', '>']).nth(1)?.replace("\\x", "")).ok())
            .collect();
        let path_at = |index: usize| PathBuf::from(String::from_utf8_lossy(&texts[index]).as_ref());
        let number = || arguments.last().unwrap().parse::<usize>().unwrap();
        if texts.is_empty() || !path_at(0).starts_with(store) || path_at(0).to_string_lossy().contains(".lock") {
            return false;
        }
        let path = &path_at(0);
        match call {
            "open" | "openat" if !line.contains("O_CREAT") => return false,
            "open" | "openat" => self.create(path, Vec::new()),
            "write" | "pwrite64" => {
                // All that the daemon writes is appended. Any first part may reach the disk alone.
                let (first, rest) = texts[1].split_at(texts[1].len() / 2);
                assert!(call == "write" || number() == self.file(path).unwrap().last().unwrap().len());
                [first, rest].iter().for_each(|part| self.change_bytes(path, |bytes| bytes.extend(*part)));
            }
            "ftruncate" => self.change_bytes(path, |bytes| bytes.resize(number(), 0)),
            "fsync" | "fdatasync" => self.sync(path),
            "unlink" | "unlinkat" if line.contains("AT_REMOVEDIR") => return false,
            "unlink" | "unlinkat" => self.change_names(path, |names| _ = names.remove(path)),
            _ => self.change_names(path, |names| _ = names.remove(path).map(|file| names.insert(path_at(1), file))),
        }
        true
    }

    /// `pick` chooses among so many states of a folder (`true`) or a file.
    fn after_cut(&self, mut pick: impl FnMut(bool, usize) -> usize) -> Image {
        let names: Vec<_> = self.folders.values().flat_map(|states| &states[pick(true, states.len())]).collect();
        let bytes = |(path, file): (&PathBuf, &usize)| {
            (path.clone(), self.files[*file][pick(false, self.files[*file].len())].clone())
        };
        names.into_iter().map(bytes).collect()
    }
}

/// The number of items and the flag, once a mount has started on `image`.
fn recovered(image: &Image, store: &Path) -> (usize, u64) {
    let _ = fs::remove_dir_all(store);
    for (path, bytes) in image {
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, &**bytes)).unwrap();
    }
    item_count(&parsed(store.join("app.json")));
    let (keyring, lock_timeout) = (Default::default(), Duration::ZERO);
    let settings = Settings { commit: CommitMode::Auto, lock_timeout, keyring, ..Settings::default() };
    let reports = Arc::new(Reports::new(None));
    Hashes::new(Arc::new(LocalStore::new(store.into(), false, true)), settings, reports.clone()).recover(|_| true);
    assert_eq!(reports.visible_to(0).iter().map(|report| report.text()).find(|text| !text.contains("warning")), None);
    let hash = parsed(store.join("app.json"));
    (item_count(&hash), hash["flag"].as_u64().unwrap())
}

#[test]
fn a_power_cut_leaves_a_state_that_was_and_loses_nothing_synced() {
    let mut mount = mounted(&[("app.json", &ballasted())], &[]);
    let (file, hash) = (mount.store.join("app.json"), mount.mnt.join("app"));
    let tracer = Tracer::attach(&mount, &[CALLS, "--status=successful", "-y", "-xx", "-s", "1000000"]);
    // Each state, and for each fsync how far the trace and the states had got when it returned.
    let (mut states, mut syncs) = (vec![(0, 0)], vec![(0, 0)]);
    let mut synced = |states: &Vec<(usize, u64)>| {
        sync(&hash).unwrap();
        syncs.push((tracer.trace_length(), states.len() - 1));
    };
    let add = |states: &mut Vec<(usize, u64)>| {
        let (count, flag) = *states.last().unwrap();
        add_item(&mount, count).unwrap();
        states.push((count + 1, flag));
    };
    let set_flag = |states: &mut Vec<(usize, u64)>, flag: Option<u64>| {
        let flag = flag.unwrap_or(states.len() as u64);
        write(hash.join("flag"), flag.to_string()).unwrap();
        states.push((states.last().unwrap().0, flag));
    };
    add(&mut states);
    synced(&states);
    burst(&mount, || add(&mut states));
    (0..3).for_each(|_| add(&mut states));
    synced(&states);
    // A burst that ends where it began leaves the file alone, and its journal must still be ended.
    burst(&mount, || set_flag(&mut states, None));
    set_flag(&mut states, parsed(&file)["flag"].as_u64());
    synced(&states);
    add(&mut states);
    synced(&states);
    let trace = tracer.trace();
    drop(tracer);
    mount.stop();

    let (mut disk, mut rng, mut offset, mut seen) = (Disk::default(), seeded(), 0, HashSet::new());
    disk.create(&file, ballasted().into());
    disk.sync(&mount.store);
    for line in trace.split_inclusive('\n').filter(|line| line.ends_with('\n')) {
        offset += line.len();
        let has_changed = disk.apply(line.trim_end(), &mount.store);
        if !has_changed && syncs.iter().all(|(end, _)| *end != offset) {
            continue;
        }
        let oldest = syncs.iter().rfind(|(end, _)| *end <= offset).unwrap().1;
        let mut images =
            vec![disk.after_cut(|_, _| 0), disk.after_cut(|is_folder, count| if is_folder { count - 1 } else { 0 })];
        // Until there is a journal, those two are the worst that can happen.
        let random_cuts = if disk.folders.len() > 1 { setting("SOAK_CUTS", 2) } else { 0 };
        images.extend((0..random_cuts).map(|_| disk.after_cut(|_, count| rng.usize(..count))));
        for image in images.into_iter().filter(|image| seen.insert((oldest, image.clone()))) {
            let state = recovered(&image, &mount.store);
            assert!(states[oldest..].contains(&state), "{state:?} is not in {:?}", &states[oldest..]);
        }
    }
    assert_eq!(recovered(&disk.after_cut(|_, _| 0), &mount.store), *states.last().unwrap());
    assert!(disk.folders.len() > 1, "the trace shows no journal");
    println!("power cuts: {} stores recovered", seen.len());
}

#[test]
fn fsync_covers_a_value_that_another_writer_had_left_unsynced() {
    let mount = mounted(&[("app.json", r#"{"k":1}"#)], &[]);
    let tracer = Tracer::attach(&mount, &["--trace=fsync", "-y"]);
    mount.sh("echo 1 > mnt/app/k; sync mnt/app/k");
    let trace = tracer.trace();
    assert!(trace.contains("/store/app.json>") && trace.contains("/store>"), "{trace}");
}
