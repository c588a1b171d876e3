//! Paying for memory before it is allocated.

use std::sync::Arc;

use bytes::Bytes;

use crate::error::BodyError;

/// Where memory is counted.
pub trait Account: Send + Sync {
    /// Returns false, and takes nothing, if there is no room.
    fn take(&self, bytes: usize) -> bool;
    fn give_back(&self, bytes: usize);
}

/// What one call's bodies may take.
#[derive(Clone)]
pub struct Room {
    /// With `None`, nothing is counted.
    pub account: Option<Arc<dyn Account>>,
    /// The most bytes in a body, after decompression.
    pub limit: usize,
}

/// Counted bytes, which are given back when it is dropped.
pub struct Hold {
    account: Option<Arc<dyn Account>>,
    bytes: usize,
}

/// Bytes that are counted for as long as anything holds them.
pub struct Buffer {
    bytes: Vec<u8>,
    limit: usize,
    hold: Hold,
}

impl Room {
    pub fn uncounted(limit: usize) -> Self {
        Self { account: None, limit }
    }

    pub fn hold(&self, bytes: usize) -> Result<Hold, BodyError> {
        let mut hold = self.empty_hold();
        hold.grow_to(bytes).map(|()| hold)
    }

    pub(crate) fn empty_hold(&self) -> Hold {
        Hold { account: self.account.clone(), bytes: 0 }
    }

    /// For a body as it arrives, or is decompressed.
    pub fn buffer(&self) -> Buffer {
        Buffer { bytes: Vec::new(), limit: self.limit, hold: self.empty_hold() }
    }

    /// For what a policy makes of a body, which may be larger than the body.
    pub fn output(&self) -> Buffer {
        Buffer { limit: self.limit.saturating_mul(4).max(1 << 20), ..self.buffer() }
    }
}

impl Hold {
    pub fn grow_to(&mut self, bytes: usize) -> Result<(), BodyError> {
        let more = bytes.saturating_sub(self.bytes);
        if more > 0 && self.account.as_ref().is_some_and(|account| !account.take(more)) {
            return Err(BodyError::NoMemory);
        }
        self.bytes += more;
        Ok(())
    }

    /// Bytes that keep this hold for as long as anything holds them.
    pub fn attach(self, bytes: Bytes) -> Bytes {
        struct Held {
            bytes: Bytes,
            _hold: Hold,
        }
        impl AsRef<[u8]> for Held {
            fn as_ref(&self) -> &[u8] {
                &self.bytes
            }
        }
        Bytes::from_owner(Held { bytes, _hold: self })
    }

    /// Makes room in `list` for `more` items. It counts what that adds.
    pub(crate) fn reserve<T>(&mut self, list: &mut Vec<T>, more: usize) -> Result<(), BodyError> {
        if list.len() + more > list.capacity() {
            let capacity = (list.len() + more).max(2 * list.capacity()).max(32);
            self.grow_to(self.bytes + (capacity - list.capacity()) * size_of::<T>())?;
            list.reserve_exact(capacity - list.len());
        }
        Ok(())
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.account.iter().for_each(|account| account.give_back(self.bytes));
    }
}

impl Buffer {
    /// It grows only as data comes, so a sender who announces much and sends little holds little.
    pub fn push(&mut self, data: impl AsRef<[u8]>) -> Result<(), BodyError> {
        let data = data.as_ref();
        let length = self.bytes.len() + data.len();
        if length > self.bytes.capacity() {
            if length > self.limit {
                return Err(BodyError::TooLarge(self.limit));
            }
            let capacity = length.max(self.bytes.capacity() * 3 / 2).max(256).min(self.limit);
            self.hold.grow_to(capacity)?;
            self.bytes.reserve_exact(capacity - self.bytes.len());
        }
        self.bytes.extend_from_slice(data);
        Ok(())
    }

    /// Fails if a body of this announced length cannot fit.
    pub fn check_length(&self, length: u64) -> Result<(), BodyError> {
        if length > self.limit as u64 { Err(BodyError::TooLarge(self.limit)) } else { Ok(()) }
    }

    pub fn finish(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
