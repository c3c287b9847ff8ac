//! An open log, decoded view or client, as a `Stream`.

use super::facts::Facts;
use super::handles::Stream;
use crate::error::Result;
use crate::logs::OpenLog;

impl Stream for OpenLog {
    fn read(&mut self, offset: u64, size: usize) -> Result<&[u8]> {
        self.read(offset, size)
    }

    fn write(&mut self, _offset: u64, data: &[u8]) -> Result<()> {
        self.write(data)
    }

    fn truncate(&mut self, size: u64) -> Result<()> {
        self.truncate(size)
    }

    fn sync(&mut self) -> Result<()> {
        self.sync()
    }

    fn flush(&mut self) -> Result<()> {
        self.flush()
    }

    fn unfinished(&self) -> &[u8] {
        self.unfinished()
    }

    fn finish(&mut self) -> Result<()> {
        self.finish()
    }

    fn abandon(&mut self) {
        self.abandon();
    }

    fn facts(&self) -> Option<Facts> {
        self.meta().ok().map(|meta| Facts::file(meta.size, meta.access, meta.modified))
    }

    fn measure(&mut self, facts: &mut Facts) -> Result<()> {
        facts.size = self.measure()?.unwrap_or(facts.size);
        Ok(())
    }
}
