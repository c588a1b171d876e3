//! The developer portal. It serves the `keygate` command and offers no API.
//!
//! All that it knows is in resources. The `directory` holds them in memory, and `rules` decides from
//! it who may subscribe. Changes go to a `store`: the cluster, or `dev`'s files. `web` has the pages.
//! It makes requests to five places alone: the store, the OpenID provider, the gateway, a webhook,
//! and Redis for usage.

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
pub use self::directory::{Directory, REQUESTER_EMAIL, Shared, requester};
pub use self::options::{Accent, Branding, Error, Logo, OpenId, Options, SignIn};
pub use self::portal::Portal;
pub use self::server::serve;
pub use self::store::{Failure, Kind, Request, Store};
