//! Where a call goes: `set-backend-service` and `forward-request`.

use super::step::{Action, Forwarding};
use super::target::Target;
use super::translation::{PolicyResult, Translation, policy_error};
use crate::csharp::CallField;
use crate::export::last_id_segment;
use crate::finding::code_span;
use crate::markers::SECRET_START;
use crate::xml::Element;

pub(crate) const DEFAULT_TIMEOUT: u64 = 300;

impl Translation<'_> {
    pub(super) fn set_backend_service(&mut self, policy: &Element) -> PolicyResult {
        let target = self.target(policy)?;
        self.push(Action::SendTo(target), vec![CallField::BackendPath])
    }

    /// Where a `set-backend-service` sends calls.
    pub(super) fn target(&mut self, policy: &Element) -> PolicyResult<Target> {
        self.allow_only(policy, &["backend-id", "base-url"], &[]);
        let target = match (
            self.constant_attribute(policy, "backend-id")?,
            self.constant_attribute(policy, "base-url")?,
        ) {
            (Some(id), None) => {
                let missing =
                    format!("names the backend {}, which is not in the export", code_span(&id));
                let backend = self
                    .resources
                    .export
                    .backends
                    .get(&last_id_segment(&id))
                    .filter(|_| !id.contains(SECRET_START));
                Target::of_backend(
                    backend.ok_or_else(|| {
                        policy_error(policy, &missing, "Add it, and import again.")
                    })?,
                    self.resources,
                )
            }
            (None, Some(url)) => Target::of_url(&url, self.resources),
            _ => {
                return Err(policy_error(
                    policy,
                    "needs one of `backend-id` and `base-url`",
                    "Mend it, and import again.",
                ));
            }
        };
        target.map_err(|mut errors| {
            let last = errors.pop().unwrap_or_default();
            errors.into_iter().for_each(|error| self.report(error));
            last
        })
    }

    pub(super) fn forward_request(&mut self, policy: &Element) -> PolicyResult {
        let forwarding = Forwarding::once(self.timeout(policy)?);
        self.push(Action::Forward(forwarding), Vec::new())
    }

    /// A `forward-request`'s timeout, in seconds.
    pub(super) fn timeout(&mut self, policy: &Element) -> PolicyResult<u64> {
        let harmless = ["buffer-request-body", "buffer-response", "continue-timeout"];
        let flags = ["follow-redirects", "fail-on-error-status-code"];
        self.allow_only(
            policy,
            &[&harmless[..], &flags, &["timeout", "timeout-ms", "http-version"]].concat(),
            &[],
        );
        for flag in flags {
            self.refuse_flag(
                policy,
                flag,
                true,
                "Decide whether clients can take the backend's own answer.",
            )?;
        }
        if self.choice(policy, "http-version", &["1", "2or1", "2"])? == Some(2) {
            self.report(policy_error(policy, "asks for HTTP/2", "Write `backend.protocol`."));
        }
        if !self.when.is_empty() {
            self.report(policy_error(
                policy,
                "is conditional",
                "keygate forwards every call that no policy answers.",
            ));
        }
        let milliseconds = self.number(policy, "timeout-ms")?.map(|all| all.div_ceil(1000));
        Ok(self
            .number(policy, "timeout")?
            .or(milliseconds)
            .unwrap_or(DEFAULT_TIMEOUT)
            .clamp(1, 86_400))
    }
}
