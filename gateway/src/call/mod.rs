//! One call, from its request's head to the end of its response. `pipeline` takes it through six steps:
//!
//! 1. `decide`: the route, the key and access. The call's `permit` starts here.
//! 2. `inbound`: the policies on the request, and its `limits`.
//! 3. `attempt`: the request is sent, with one backend's `addressing` on each copy, unless it is `cached`.
//! 4. `outbound`: the policies on the backend's response.
//! 5. `on_error`: the policies on an error response that the gateway makes in place of 2 to 4.
//! 6. `record`: settles the call however it ends, with refunds, metrics, usage and its `report`.
//!
//! `check` takes a call that another proxy asks about through steps 1, 2, 5 and 6.

mod additions;
mod addressing;
mod attempt;
mod broken_body;
mod cached;
mod call_out;
mod certificate;
mod check;
mod client;
mod decide;
mod headers;
mod inbound;
mod limits;
mod local_response;
mod location;
mod metered;
mod on_error;
mod outbound;
mod permit;
mod pipeline;
mod policies;
mod record;
mod report;
mod request_body;
mod response_body;
mod route;
mod scopes;
mod services;
mod spans;
mod state;
mod timer;
mod transformed;
mod usage;
mod via;
mod whole_body;

pub(crate) use self::client::{Client, Port};
pub(crate) use self::headers::{asks_for_websocket, expects_continue};
pub(crate) use self::pipeline::{respond, respond_to_unreadable};
pub(crate) use self::response_body::ResponseBody;
pub(crate) use self::state::RequestHead;
