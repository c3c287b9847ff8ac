//! The daemon's log: standard error in the foreground, syslog in the background. `RUST_LOG` says how much.

use std::ffi::CString;
use std::sync::atomic::{AtomicBool, Ordering};

use log::{Level, Log, Metadata, Record};

/// fuser warns of every request that we leave to the kernel's fallback.
const DEFAULT_FILTER: &str = "warn,persistfs=info,fuser=error";

static USES_SYSLOG: AtomicBool = AtomicBool::new(false);

struct Logger(env_logger::Logger);

pub fn start() {
    let filter = env_logger::Builder::from_env(env_logger::Env::default().default_filter_or(DEFAULT_FILTER)).build();
    log::set_max_level(filter.filter());
    let _ = log::set_logger(Box::leak(Box::new(Logger(filter))));
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| match panic.location() {
        // The message is left out, as it may quote a secret.
        Some(place) if USES_SYSLOG.load(Ordering::Relaxed) => log::error!("panicked at {place}; please report this"),
        _ => usual(panic),
    }));
}

pub fn switch_to_syslog() {
    // SAFETY: `openlog` keeps the pointer, and the literal lives for the whole program.
    unsafe { libc::openlog(c"persistfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
    USES_SYSLOG.store(true, Ordering::Relaxed);
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.0.enabled(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        if !self.0.matches(record) {
            return;
        }
        if !USES_SYSLOG.load(Ordering::Relaxed) {
            return super::complain(record.args());
        }
        let priority = match record.level() {
            Level::Error => libc::LOG_ERR,
            Level::Warn => libc::LOG_WARNING,
            Level::Info => libc::LOG_INFO,
            Level::Debug | Level::Trace => libc::LOG_DEBUG,
        };
        let message = CString::new(record.args().to_string().replace('\0', "\\0")).unwrap_or_default();
        // SAFETY: the format takes exactly one string, and both are NUL-terminated and outlive the call.
        unsafe { libc::syslog(priority, c"%s".as_ptr(), message.as_ptr()) };
    }

    fn flush(&self) {}
}
