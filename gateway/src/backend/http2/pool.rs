//! A worker's HTTP/2 connections to backends.

use std::cell::RefCell;
use std::rc::Rc;

use foldhash::HashMap;

use super::connection::{Connection, StreamSlot};
use crate::backend::connect::Connector;
use crate::backend::error::BackendError;
use crate::backend::upstream::Upstream;
use crate::memory::Budget;

pub(in crate::backend) struct Pool {
    connector: Rc<Connector>,
    /// By upstream id.
    connections: RefCell<HashMap<u64, Vec<Rc<Connection>>>>,
}

impl Pool {
    pub(in crate::backend) fn new(connector: Rc<Connector>) -> Self {
        Self { connector, connections: RefCell::default() }
    }

    pub(super) fn memory(&self) -> &'static Budget {
        self.connector.memory
    }

    /// A slot for one stream. Calls that find no free slot wait together for one new connection. If
    /// the backend allows too few streams for all of them, the rest wait for another.
    pub(super) async fn slot(
        &self,
        upstream: &Upstream,
        is_grpc: bool,
    ) -> Result<StreamSlot, BackendError> {
        loop {
            let opening = {
                let mut all = self.connections.borrow_mut();
                let connections = all.entry(upstream.id).or_default();
                if let Some(slot) = connections.iter().find_map(|c| c.slot(is_grpc)) {
                    return Ok(slot);
                }
                connections.retain(|connection| !connection.is_retired());
                connections.iter().find(|c| c.is_opening()).cloned().unwrap_or_else(|| {
                    let connection = Connection::open(upstream.clone(), self.connector.clone());
                    connections.push(connection.clone());
                    connection
                })
            };
            opening.progress().await?;
        }
    }

    /// Opens a new connection and takes its first slot. Other calls may then share the connection.
    pub(super) async fn slot_on_new_connection(
        &self,
        upstream: &Upstream,
        is_grpc: bool,
    ) -> Result<StreamSlot, BackendError> {
        let connection = Connection::open(upstream.clone(), self.connector.clone());
        connection.progress().await?;
        let slot = connection.slot(is_grpc).ok_or(BackendError::NoResponse)?;
        self.connections.borrow_mut().entry(upstream.id).or_default().push(connection);
        Ok(slot)
    }

    pub(in crate::backend) fn sweep(&self) {
        self.connections.borrow_mut().retain(|_, connections| {
            connections.retain(|connection| !connection.is_retired());
            !connections.is_empty()
        });
    }
}
