//! The developer portal. This crate exists for the `keygate` command, and offers no API to other
//! programs.
//!
//! All of the portal's state is in Kubernetes resources. `directory` holds a copy of them in
//! memory, and `rules` decides from that copy who may subscribe. Changes go to a `store`: the
//! cluster, or the files of `keygate dev`. `web` has the pages. The portal sends requests to only
//! five places: the store, the OpenID provider, the gateway, a webhook, and Redis for usage.

mod call;
mod client;
mod cluster;
mod console;
mod directory;
mod documents;
mod notices;
mod openid;
mod options;
mod portal;
mod reference;
mod released;
mod rules;
mod seal;
mod server;
mod snippets;
mod store;
mod throttle;
mod visitor;
mod web;
mod writes;

pub use self::cluster::{Cluster, follow};
pub use self::directory::{Directory, REQUESTER_EMAIL, SharedDirectory, requester};
pub use self::options::{Accent, Branding, Logo, OpenId, Options, SetupError, SignIn};
pub use self::portal::Portal;
#[doc(hidden)]
pub use self::released::{Error, Failure, Shared};
pub use self::server::serve;
pub use self::store::{Kind, Request, Store, StoreError};
