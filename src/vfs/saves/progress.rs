//! `Stage`: how far a draft has come, and the one table that says when it takes effect.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Nothing waits to take effect.
    Saved,
    Unsaved,
    /// A close was judged the last, and all was saved.
    Finished,
    /// It was written after that, so somebody has it whom we cannot see, and no close proves anything.
    Late,
    /// Its writer was killed.
    Abandoned,
    /// Its last save failed.
    Refused,
}

/// What is known at a close.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Close {
    /// Every process that could hold the file was inspected, and none does.
    Last,
    Held,
    /// Somebody may still hold the file.
    Unknown,
    /// As `Unknown`, and a writer may have been killed.
    Unwitnessed,
    WriterKilled,
    /// A child was killed before anyone wrote; a shell may have opened the file for it.
    KilledBeforeWriting,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Changed,
    /// It was cut to nothing, which starts afresh.
    Emptied,
    /// An fsync, or a write that asks for one.
    Synced,
    /// Its writer gave up an exclusive lock on the file.
    Unlocked,
    Closed(Close),
    Released,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Nothing,
    /// If that fails, the stage is `Refused`.
    Save,
    /// Answer with the reason why nothing was saved.
    Fail,
}

impl Stage {
    pub fn has_unsaved_text(self) -> bool {
        matches!(self, Self::Unsaved | Self::Late | Self::Abandoned)
    }

    pub fn after(self, event: Event) -> (Self, Action) {
        use Action::{Fail, Nothing, Save};
        use Close::{KilledBeforeWriting, Last, WriterKilled};
        use Event::{Changed, Closed, Emptied, Released, Synced, Unlocked};
        use Stage::{Abandoned, Finished, Late, Refused, Saved, Unsaved};
        match (self, event) {
            (Finished | Late, Changed | Emptied) => (Late, Nothing),
            (Saved | Unsaved | Refused, Changed) | (_, Emptied) => (Unsaved, Nothing),
            (Saved | Finished, _) => (self, Nothing),

            (Unsaved | Late, Closed(WriterKilled)) => (Abandoned, Nothing),
            (Unsaved, Closed(KilledBeforeWriting)) => (Saved, Nothing),
            (Unsaved | Refused, Synced) | (Unsaved, Unlocked) => (Saved, Save),
            (Unsaved, Closed(Last) | Released) | (Late, Synced | Unlocked | Released) => (Finished, Save),
            (Unsaved | Late, Closed(_)) => (self, Nothing),

            (Abandoned, Synced | Unlocked | Closed(Last) | Released) => (Abandoned, Fail),
            (Abandoned, Changed | Closed(_)) => (Abandoned, Nothing),

            // Emacs and others take EINVAL from fsync to mean "not supported", so close says it again.
            (Refused, Closed(_) | Unlocked) => (Refused, Fail),
            (Refused, Released) => (Refused, Nothing),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EVENTS: [Event; 11] = [
        Event::Changed,
        Event::Emptied,
        Event::Synced,
        Event::Unlocked,
        Event::Released,
        Event::Closed(Close::Last),
        Event::Closed(Close::Held),
        Event::Closed(Close::Unknown),
        Event::Closed(Close::Unwitnessed),
        Event::Closed(Close::WriterKilled),
        Event::Closed(Close::KilledBeforeWriting),
    ];

    /// What the rule demands, kept apart from the table.
    #[derive(Clone, Copy, Default)]
    struct Truth {
        has_change: bool,
        is_killed: bool,
        has_failed: bool,
    }

    fn check_all_after(stage: Stage, truth: Truth, history: &mut Vec<Event>) {
        for event in EVENTS {
            history.push(event);
            let ((next, action), mut now) = (stage.after(event), truth);
            let is_proof =
                matches!(event, Event::Synced | Event::Unlocked | Event::Released | Event::Closed(Close::Last));
            match event {
                Event::Changed => (now.has_change, now.has_failed) = (true, false),
                Event::Emptied => now = Truth { has_change: true, ..Truth::default() },
                Event::Closed(Close::WriterKilled) => now.is_killed |= now.has_change,
                Event::Closed(Close::KilledBeforeWriting) => now.has_change = next != Stage::Saved && now.has_change,
                _ => {}
            }
            assert!(action != Action::Save || (is_proof && !now.is_killed), "saved without proof: {history:?}");
            if matches!(event, Event::Synced | Event::Released) && now.has_change {
                assert_eq!(action, if now.is_killed { Action::Fail } else { Action::Save }, "dropped: {history:?}");
            }
            assert!(!(event == Event::Synced && now.has_failed && action == Action::Nothing), "silent: {history:?}");
            if history.len() < 6 && event != Event::Released {
                if action == Action::Save {
                    check_all_after(next, Truth::default(), history);
                    check_all_after(Stage::Refused, Truth { has_failed: true, ..Truth::default() }, history);
                } else {
                    check_all_after(next, now, history);
                }
            }
            history.pop();
        }
    }

    #[test]
    fn every_history_saves_only_on_proof_and_drops_nothing_silently() {
        check_all_after(Stage::Saved, Truth::default(), &mut Vec::new());
    }

    #[test]
    fn after_a_wrong_verdict_no_close_is_trusted() {
        let late = Stage::Unsaved.after(Event::Closed(Close::Last)).0.after(Event::Changed).0;
        assert_eq!(late.after(Event::Closed(Close::Last)), (Stage::Late, Action::Nothing));
        assert_eq!(late.after(Event::Released).1, Action::Save);
    }
}
