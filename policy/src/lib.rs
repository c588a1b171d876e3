//! Policies: the fields that users write, their checks, and what they do to a call. It serves the
//! `keygate` command and offers no API; `keygate-snapshot` exports the types that are public.
//!
//! From the bottom up:
//!
//! 1. A [`CallState`] holds all that policies read and change, from a call's start to its end.
//!    `bodies` gives it a message's body, which is read only once something asks for it.
//! 2. `step` has the traits that a policy implements. A step that waits gets what it needs through
//!    [`Services`], so nothing here does I/O.
//! 3. `policies/` has one file for each policy, and the table of all of them.
//! 4. A [`Chain`] is one scope's lists, compiled. [`Scopes`] runs a call's chains in their order.

mod bodies;
mod body_source;
mod cache_key;
mod cache_rule;
mod calendar;
mod call_out;
mod certificate;
mod chain;
mod charge;
mod context;
mod cors_rule;
mod debt;
mod downgrade;
mod environment;
mod facts;
mod item;
mod lists;
mod llm;
mod look_up;
mod message;
mod obstacle;
mod policies;
mod scopes;
mod services;
mod settle;
mod state;
mod step;
mod stop;
mod table;
mod token;
mod unset;
mod url;
mod variables;
mod views;

pub use cache_key::{CacheKey, CacheKeyBuilder};
pub use cache_rule::{Bypass, CacheRule, cache_directives};
pub use call_out::{CallOut, CallOutError, CallOutResult};
pub use certificate::ClientCertificate;
pub use chain::{ApiChains, Chain, CompiledPolicy};
pub use charge::{Charge, Cost, Counter, OwnHeaders, Span, Subject, Unit};
pub use context::{FEATURE_LEVEL, Needs, PolicyScope};
pub use cors_rule::{CorsRule, EffectiveCors, preflight_method};
pub use downgrade::Requirement;
pub use facts::{ApiOutline, Facts, OperationOutline, ProductFacts, SubscriptionFacts};
pub use keygate_expression::Section;
pub use lists::{Description, PolicySecret};
pub use message::{BackendUrls, Message, PolicyRequest, PolicyResponse, Side, status_has_no_body};
pub use policies::limit::{Limit, Renewal};
pub use scopes::Scopes;
pub use services::{ReadError, Services, Wait};
pub use settle::Progress;
pub use state::{CallError, CallState};
pub use stop::{POLICY_FAILED, PolicyRefusal, Stop, TOO_MANY_AT_ONCE};
pub use token::{KeySource, TokenError, Verification, VerifiedToken};

/// What users write in manifests. `keygate_snapshot::current` exports all of it.
pub mod spec {
    pub use keygate_llm::{Llm, LlmFormat};

    pub use crate::cache_rule::CacheBy;
    pub use crate::calendar::Calendar;
    pub use crate::item::Item;
    pub use crate::lists::Policies;
    pub use crate::policies::check_header::ValuesFrom;
    pub use crate::policies::convert_body::BodyFormat;
    pub use crate::policies::edit_json::JsonValue;
    pub use crate::policies::limit::{CountBy, LimitHeaders, Window};
    pub use crate::policies::send_request::SendRequestCache;
    pub use crate::policies::types::*;
    pub use crate::policies::validate_client_certificate::CertificateIdentity;
    pub use crate::policies::validate_json::ValidateAction;
    pub use crate::policies::{Inbound, OnError, Outbound};
}

/// Parts of policies that `keygate_snapshot::policy` exports.
pub mod parts {
    pub use crate::policies::ip_filter::{IpAction, parse_network};
    pub use crate::policies::set_header::ExistsAction;
    pub use crate::policies::validate_jwt::{ClaimMatch, RequiredClaim};
}
