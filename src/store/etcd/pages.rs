//! Reading a whole span in pages. etcd limits a page by its number of keys and tells no sizes
//! beforehand, so each page's limit is a guess from the one before.

use super::client::Client;
use super::layout::Layout;
use super::wire::{KeyValue, Range, Span};
use crate::error::{ErrorKind, Result};

const PAGE_BYTES: usize = 4 << 20;
/// Bounds the page that meets large files after many small ones.
const MAX_PAGE_KEYS: usize = 128;
const GROWTH: usize = 4;

/// Every key of the prefix, as of one revision, and that revision.
pub(super) fn read_all(client: &Client, layout: &Layout) -> Result<(Vec<KeyValue>, i64)> {
    loop {
        // A small request finds a member that answers, which can then be given time for the pages.
        let request = Span::key(&layout.version_key()).request();
        let revision = client.call::<Range>("kv/range", &request, &mut client.effort())?.header.revision;
        // Our own records are all small, and say nothing about the files after them.
        let Span { start, end } = layout.everything();
        let files = layout.records().end;
        let parts = [Span { start, end: files.clone() }, Span { start: files, end }];
        let mut found = Vec::new();
        match parts.into_iter().try_for_each(|part| read_span(client, part, revision, &mut found)) {
            Err(error) if error.kind() == ErrorKind::Stale => {}
            outcome => return outcome.map(|()| (found, revision)),
        }
    }
}

fn read_span(client: &Client, mut rest: Span, revision: i64, found: &mut Vec<KeyValue>) -> Result<()> {
    let (mut limit, mut ceiling) = (GROWTH, MAX_PAGE_KEYS);
    loop {
        let mut request = rest.request();
        request["limit"] = limit.into();
        request["revision"] = revision.to_string().into();
        let page: Range = match client.call_patiently("kv/range", &request) {
            Err(error) if error.kind() == ErrorKind::Unavailable && limit > GROWTH => {
                (limit, ceiling) = (1, limit / 2);
                continue;
            }
            answer => answer?,
        };
        let largest = page.kvs.iter().map(|found| found.value.len()).fold(1, usize::max);
        limit = (PAGE_BYTES / largest).clamp(1, ceiling.min(limit * GROWTH));
        let next = page.kvs.last().filter(|_| page.more).map(|last| Span::key(&last.key).end);
        found.extend(page.kvs);
        match next {
            Some(next) if next < rest.end => rest.start = next,
            _ => return Ok(()),
        }
    }
}
