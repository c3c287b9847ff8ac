//! `ViewSizes`: the true sizes of a log's decoded views. Tools such as `tar` copy no more than `stat`
//! says, and the only way to know is to decode. So what was measured is remembered, and a log that
//! has grown costs only its new lines.

use std::collections::VecDeque;

use parking_lot::Mutex;

use super::lines::Lines;
use super::records::{Decoded, Progress};
use super::store::{Position, StoredLog};
use crate::error::Result;

const MAX_MEASURES: usize = 32;

/// The lines between two places, in one format.
#[derive(Clone)]
struct Measure {
    view: &'static str,
    from: Position,
    to: Position,
    progress: Progress,
}

/// The latest last.
#[derive(Default)]
pub struct ViewSizes(Mutex<VecDeque<Measure>>);

impl ViewSizes {
    pub fn measure(&self, log: &dyn StoredLog, decoded: &Decoded, lines: &mut Lines) -> Result<u64> {
        let (view, from) = (decoded.view.name(), lines.backlog.start_position()?);
        let has_same_start = |known: &Measure| known.view == view && log.is_same_place(&known.from, &from);
        let known = self.0.lock().iter().find(|known| has_same_start(known)).cloned();
        let mut progress = Progress::default();
        if let Some(known) = known.filter(|known| known.progress.line_bytes <= lines.length())
            && lines.backlog.position_at(known.progress.line_bytes).is_ok_and(|to| log.is_same_place(&known.to, &to))
        {
            progress = known.progress;
        }
        let size = decoded.size(lines, &mut progress);
        let to = lines.backlog.position_at(progress.line_bytes)?;
        let mut measures = self.0.lock();
        measures.retain(|known| !has_same_start(known));
        if measures.len() >= MAX_MEASURES {
            measures.pop_front();
        }
        measures.push_back(Measure { view, from, to, progress });
        size
    }
}
