//! The developer portal. This crate exists for the `keygate` command, and offers no API to other
//! programs.
//!
//! All of the portal's state is in Kubernetes resources. `directory` holds a copy of them in
//! memory, `rules` decides from that copy who may subscribe, and `decisions` what an approver may
//! do. Changes go to a [`Store`]: the cluster, or the files of `keygate dev`. `web` has the pages. The
//! portal connects to only six places: the store, the OpenID provider, the gateway, a webhook, an SMTP
//! server, and Redis for usage.

mod annotations;
mod call;
mod client;
mod cluster;
mod console;
mod decisions;
mod directory;
mod documents;
mod format;
mod limits;
mod notices;
mod openid;
mod options;
mod portal;
mod reference;
mod released;
mod rules;
mod seal;
mod server;
mod smtp;
mod snippets;
mod text;
mod throttle;
mod visitor;
mod web;
mod writes;

pub use keygate_store::{Cluster, Kind, Request, Store, StoreError};

pub use self::annotations::{PERSON, REQUESTER_EMAIL, requester};
pub use self::cluster::follow;
pub use self::directory::{Directory, SharedDirectory};
pub use self::options::{
    Accent, Branding, ExtraOptions, Logo, NoticeFormat, OpenId, Options, ProviderOptions,
    SetupError, SignIn,
};
pub use self::portal::Portal;
#[doc(hidden)]
pub use self::released::{Error, Failure, Shared};
pub use self::server::serve;
pub use self::smtp::{Email, EmailError};
pub use self::visitor::person_id;
