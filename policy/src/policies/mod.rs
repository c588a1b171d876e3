//! One file for each policy, and the table of all of them.
//!
//! A cell says whether that list may hold the policy. Its number is the
//! [feature level](crate::FEATURE_LEVEL) from which gateways know the policy there.

mod cache;
pub(crate) mod check_header;
mod concurrency_limit;
pub(crate) mod convert_body;
mod cors;
pub(crate) mod edit_json;
pub(crate) mod ip_filter;
pub(crate) mod limit;
mod remove_subscription_key;
mod replace_in_body;
mod return_response;
mod rewrite_backend_paths;
mod rewrite_backend_urls;
mod rewrite_uri;
pub(crate) mod send_request;
mod set_backend;
mod set_body;
pub(crate) mod set_header;
mod set_log_field;
mod set_method;
mod set_query_parameter;
mod set_status;
mod set_variable;
pub(crate) mod validate_client_certificate;
pub(crate) mod validate_json;
pub(crate) mod validate_jwt;

use crate::table::Narrow;

crate::table::table! {
    //                                                                      inbound  outbound  onError
    "setHeader"             set_header::SetHeader                           1        1         2;
    "setQueryParameter"     set_query_parameter::SetQueryParameter          1        -         -;
    "removeSubscriptionKey" remove_subscription_key::RemoveSubscriptionKey  1        -         -;
    "rateLimit"             limit::MeteredRateLimit                         2        -         -;
    "rateLimit"             limit::RateLimit                                1        -         -;
    "quota"                 limit::MeteredQuota                             2        -         -;
    "quota"                 limit::Quota                                    1        -         -;
    "concurrencyLimit"      concurrency_limit::ConcurrencyLimit             2        -         -;
    "ipFilter"              ip_filter::IpFilter                             1        -         -;
    "checkHeader"           check_header::CheckHeaderFromSecret             2        -         -;
    "checkHeader"           check_header::CheckHeader                       1        -         -;
    "cors"                  cors::SelectiveCors                             2        -         -;
    "cors"                  cors::Cors                                      1        -         -;
    "validateJwt"           validate_jwt::ValidateJwt                       1        -         -;
    "setVariable"           set_variable::SetVariable                       1        1         2;
    "returnResponse"        return_response::ReturnResponse                 1        2         2;
    "rewriteUri"            rewrite_uri::RewriteUri                         1        -         -;
    "setMethod"             set_method::SetMethod                           1        -         -;
    "setBackend"            set_backend::SetBackend                         1        -         -;
    "rewriteBackendPaths"   rewrite_backend_paths::RewriteBackendPaths      -        1         -;
    "setStatus"             set_status::SetStatus                           -        2         2;
    "setBody"               set_body::SetBody                               2        2         2;
    "setLogField"           set_log_field::SetLogField                      2        2         2;
    "sendRequest"           send_request::SendRequest                       2        2         -;
    "cache"                 cache::Cache                                    2        -         -;
    "editJson"              edit_json::EditJson                             2        2         -;
    "replaceInBody"         replace_in_body::ReplaceInBody                  2        2         -;
    "rewriteBackendUrls"    rewrite_backend_urls::RewriteBackendUrls        -        2         -;
    "convertBody"           convert_body::ConvertBody                       2        2         -;
    "validateJson"          validate_json::ValidateJson                     2        2         -;
    "validateClientCertificate" validate_client_certificate::ValidateClientCertificate 2 -     -;
}

impl Narrow for Inbound {
    fn narrowed(self) -> Self {
        match self {
            Self::CheckHeaderFromSecret(own) if own.values_from.is_none() => {
                Self::CheckHeader(own.plain())
            }
            Self::SelectiveCors(own) if own.is_plain() => Self::Cors(own.plain()),
            Self::MeteredRateLimit(own) => {
                limit::RateLimit::of(&own).map_or(Self::MeteredRateLimit(own), Self::RateLimit)
            }
            Self::MeteredQuota(own) => {
                limit::Quota::of(&own).map_or(Self::MeteredQuota(own), Self::Quota)
            }
            other => other,
        }
    }
}

impl Inbound {
    /// `None` unless it is a valid rate limit or quota.
    #[doc(hidden)]
    pub fn limit(&self) -> Option<limit::Limit> {
        match self {
            Self::RateLimit(own) => own.widened().limit().ok(),
            Self::Quota(own) => own.widened().limit().ok(),
            Self::MeteredRateLimit(own) => own.limit().ok(),
            Self::MeteredQuota(own) => own.limit().ok(),
            _ => None,
        }
    }
}

impl Narrow for Outbound {}
impl Narrow for OnError {}
