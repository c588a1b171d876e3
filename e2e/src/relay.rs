use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};

use crate::RUNTIME;

/// A TCP relay whose connections can fall silent without closing.
pub struct Relay {
    pub address: SocketAddr,
    /// Whether new connections are relayed. Any news silences those that are open, for good.
    open: watch::Sender<bool>,
    task: AbortHandle,
}

impl Relay {
    pub fn to(target: SocketAddr) -> Self {
        let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let (address, open) = (listener.local_addr().unwrap(), watch::Sender::new(true));
        let news = open.clone();
        let task = RUNTIME.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((mut front, _)) = listener.accept().await {
                let mut news = news.subscribe();
                connections.spawn(async move {
                    let Ok(mut back) = TcpStream::connect(target).await else { return };
                    let is_open = *news.borrow();
                    tokio::select! {
                        biased;
                        _ = news.changed(), if is_open => {}
                        _ = tokio::io::copy_bidirectional(&mut front, &mut back), if is_open => return,
                        else => {}
                    }
                    std::future::pending().await
                });
            }
        });
        Self { address, open, task: task.abort_handle() }
    }

    /// Silences every connection, and new ones too.
    pub fn cut(&self) {
        self.open.send_replace(false);
    }

    /// Relays new connections. Those that are open stay silent, or fall so.
    pub fn renew(&self) {
        self.open.send_replace(true);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.task.abort();
    }
}
