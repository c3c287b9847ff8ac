//! `Client` gets a request answered by the cluster: it logs in, fails over between members and
//! repeats the request until a deadline. So every request given to it must be safe to repeat.

use std::io::Read;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use ureq::BodyReader;

use super::http::{Fault, HUNG_UP, Http, Limits};
use super::options::{Address, EtcdOptions};
use super::wire::{Span, Token};
use crate::error::{Error, ErrorKind, Result};
use crate::network::Login;

/// Bounds the memory that one answer, or one line of a watch, can take.
pub(super) const MAX_ANSWER_BYTES: u64 = 1 << 30;
pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(50);
const MIN_PATIENCE_FOR_LARGE_READS: Duration = Duration::from_secs(20);

/// One operation's time limit, and what became of its attempts.
pub(super) struct Effort {
    pub deadline: Instant,
    /// An attempt got no verdict, so it may have taken effect or may yet.
    pub unanswered: bool,
}

pub(super) struct Client {
    http: Http,
    members: Vec<String>,
    current: AtomicUsize,
    login: Option<Login>,
    token: Mutex<Option<String>>,
    timeout: Duration,
    /// How each member last failed, since the cluster last answered.
    failures: Mutex<Vec<Option<String>>>,
    closed: AtomicBool,
}

impl Client {
    pub fn new(address: &Address, options: &EtcdOptions) -> Result<Client> {
        let timeout = options.checked_timeout()?;
        Ok(Client {
            http: Http::new(options.tls(address)?, patience(timeout)),
            members: address.members.clone(),
            current: AtomicUsize::new(0),
            login: options.login()?,
            token: Mutex::new(None),
            timeout,
            failures: Mutex::new(vec![None; address.members.len()]),
            closed: AtomicBool::new(false),
        })
    }

    pub fn effort(&self) -> Effort {
        Effort { deadline: Instant::now() + self.timeout, unanswered: false }
    }

    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    pub fn call<T: DeserializeOwned>(&self, path: &str, request: &Value, effort: &mut Effort) -> Result<T> {
        let limits = Limits { patience: patience(self.timeout), cut_off: Some(effort.deadline) };
        self.exchange(path, request, effort, limits)
    }

    /// For a read that is much work for etcd. Its answer may take any time, so long as it keeps coming.
    pub fn call_patiently<T: DeserializeOwned>(&self, path: &str, request: &Value) -> Result<T> {
        let limits = Limits { patience: self.timeout.max(MIN_PATIENCE_FOR_LARGE_READS), cut_off: None };
        self.exchange(path, request, &mut self.effort(), limits)
    }

    /// The lines of a watch, and the member that sends them.
    pub fn watch(&self, span: &Span, from_revision: i64) -> Result<(BodyReader<'static>, usize)> {
        let mut create = span.request();
        create["start_revision"] = from_revision.to_string().into();
        create["progress_notify"] = true.into();
        let body = json!({"create_request": create}).to_string();
        let limits = Limits { patience: patience(self.timeout), cut_off: None };
        self.persist(&mut self.effort(), |member| Ok((self.post(member, "watch", &body, limits)?, member)))
    }

    pub fn current_member(&self) -> usize {
        self.current.load(Relaxed)
    }

    /// Set once every member has failed since the last answer.
    pub fn trouble(&self) -> Option<String> {
        let all_failed = self.failures.lock().iter().all(Option::is_some);
        all_failed.then(|| self.no_quorum())
    }

    /// Adds what to do about a cluster that has never answered, unless the members' faults say so.
    pub fn advised(&self, error: Error) -> Error {
        let failures = self.failures.lock();
        let any_says = |words: &str| failures.iter().flatten().any(|reason| reason.contains(words));
        let advice = match (any_says(HUNG_UP), self.http.uses_tls()) {
            _ if error.kind() != ErrorKind::Unavailable => return error,
            (true, true) => {
                "if it does not use TLS, write etcd:// and give no TLS files; it may also want --etcd-cert-file"
            }
            (true, false) => "that is how a port that needs TLS answers, so give --etcd-ca-file or write etcds://",
            _ if any_says("; ") => return error,
            _ => "check that most members are running at these addresses",
        };
        error.with_advice(advice)
    }

    pub fn close(&self) {
        self.closed.store(true, Relaxed);
        self.http.close();
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(Relaxed)
    }

    fn no_quorum(&self) -> String {
        let failures = self.failures.lock();
        let reasons: Vec<String> = (self.members.iter().zip(failures.iter()))
            .map(|(member, reason)| format!("{member}: {}", reason.as_deref().unwrap_or("no answer yet")))
            .collect();
        format!("etcd has no quorum or cannot be reached ({})", reasons.join(", "))
    }

    fn exchange<T: DeserializeOwned>(
        &self,
        path: &str,
        request: &Value,
        effort: &mut Effort,
        limits: Limits,
    ) -> Result<T> {
        let body = request.to_string();
        let answer = self.persist(effort, |member| parse(self.post(member, path, &body, limits)?))?;
        self.failures.lock().fill(None);
        Ok(answer)
    }

    fn persist<T>(&self, effort: &mut Effort, attempt: impl Fn(usize) -> std::result::Result<T, Fault>) -> Result<T> {
        let mut attempts = 0;
        while Instant::now() < effort.deadline && !self.is_closed() {
            let member = self.current_member();
            let reason = match attempt(member) {
                Ok(answer) => return Ok(answer),
                Err(Fault::Refused(error)) => {
                    self.failures.lock().fill(None);
                    return Err(error);
                }
                Err(Fault::LoginNeeded) if self.login.is_none() => {
                    let cause = "etcd requires a login; give --etcd-user and --etcd-password-file";
                    return Err(Error::new(ErrorKind::Denied, cause));
                }
                Err(Fault::LoginNeeded | Fault::LoginDisabled) => "it did not accept a fresh login".to_owned(),
                Err(Fault::Undelivered(reason)) => reason,
                Err(Fault::Unanswered(reason)) => {
                    effort.unanswered = true;
                    reason
                }
            };
            // An attempt that the deadline cut short says less than the one before it.
            if Instant::now() < effort.deadline || attempts < self.members.len() {
                self.failures.lock()[member] = Some(reason);
            }
            // Another thread may have moved on already.
            let _ = self.current.compare_exchange(member, (member + 1) % self.members.len(), Relaxed, Relaxed);
            attempts += 1;
            if attempts % self.members.len() == 0 {
                std::thread::sleep(RETRY_PAUSE);
                // No last attempt is begun that is bound to end in doubt.
                if effort.deadline < Instant::now() + self.timeout / 10 {
                    break;
                }
            }
        }
        Err(Error::new(ErrorKind::Unavailable, self.no_quorum()))
    }

    /// Logs in when etcd asks for it, which is at first and whenever the token has expired.
    fn post(
        &self,
        member: usize,
        path: &str,
        body: &str,
        limits: Limits,
    ) -> std::result::Result<BodyReader<'static>, Fault> {
        let member = &self.members[member];
        let token = self.token.lock().clone();
        let login = match (self.http.post(member, path, token.as_deref(), body, limits), &self.login) {
            (Err(Fault::LoginNeeded), Some(login)) => login,
            // A simple token names a place in etcd's log, and etcd waits for that before it answers.
            // A cluster that was restored from a backup may never get there.
            (Err(silence @ Fault::Unanswered(_)), Some(_)) => {
                self.token.lock().take_if(|now| Some(&*now) == token.as_ref());
                return Err(silence);
            }
            (outcome, _) => return outcome,
        };
        let request = json!({"name": login.user, "password": login.password}).to_string();
        let token = match self.http.post(member, "auth/authenticate", None, &request, limits).and_then(parse) {
            Ok(Token { token }) => Some(token),
            Err(Fault::LoginDisabled) => None,
            Err(Fault::Unanswered(reason)) => return Err(Fault::Undelivered(reason)),
            Err(fault) => return Err(fault),
        };
        self.token.lock().clone_from(&token);
        self.http.post(member, path, token.as_deref(), body, limits)
    }
}

/// Leaves time for a third member after two silent ones.
fn patience(timeout: Duration) -> Duration {
    timeout / 3
}

fn parse<T: DeserializeOwned>(reader: BodyReader<'static>) -> std::result::Result<T, Fault> {
    let mut body = Vec::new();
    reader.take(MAX_ANSWER_BYTES).read_to_end(&mut body)?;
    serde_json::from_slice(&body).map_err(|_| Fault::Unanswered("its answer is not one that etcd gives".into()))
}
