//! The report's numbered list of what the user should do next.

use std::collections::{BTreeMap, BTreeSet};

use super::{Account, ENTRA_AUDIENCE, MissingSecret, Report};
use crate::finding::code_span;
use crate::manifest::NamespacedName;
use crate::options::AzureOptions;

const MAX_CAUSES: usize = 8;

impl Report<'_> {
    pub(super) fn steps(&self) -> Vec<String> {
        let AzureOptions { keygate_namespace, portal_namespace, .. } = self.options;
        let mut steps = Vec::new();
        if let Some((_, remedy)) = self.keys_warning().and_then(|warning| warning.split_once(". "))
        {
            steps.push(format!(
                "**Bring the keys.** {remedy}\n\
                 keygate's `scripts/azure-subscriptions.sh` lists them. Do this before you edit any \
                 file here."
            ));
        }
        let choices =
            self.left_out.iter().filter(|finding| finding.message.contains("for one environment"));
        let files = Vec::from_iter(
            choices.filter_map(|finding| Some(code_span(&finding.location.as_ref()?.to_string()))),
        );
        steps.extend((!files.is_empty()).then(|| {
            format!(
                "**Choose the environment.** These hold settings for one, and are not applied: \
                 {}. Import again with one as `--configuration`, or see what is left out, below.",
                files.join(", ")
            )
        }));
        steps.extend((!self.missing_secrets.is_empty()).then(|| self.credentials_step()));
        steps.extend((!self.accounts.is_empty()).then(|| self.identities_step()));
        steps.extend(self.causes_step());
        let mut flags = String::new();
        flags.extend(
            (!self.accounts.is_empty()).then(|| format!(" --federated-audience {ENTRA_AUDIENCE}")),
        );
        flags.extend(
            (keygate_namespace != "keygate-system")
                .then(|| format!(" --namespace {keygate_namespace}")),
        );
        flags.extend(
            portal_namespace
                .as_ref()
                .filter(|namespace| *namespace != "keygate-portal")
                .map(|namespace| format!(" --portal-namespace {namespace}")),
        );
        let (secrets, explanation) = if self.secrets > 0 {
            (" SECRETS", " `SECRETS` is the folder of `--secrets-output`, which stays out of Git.")
        } else {
            ("", "")
        };
        steps.push(format!(
            "**Try it** in this folder, with a stand-in for every backend.{explanation}\n\
             `dev` prints each Subscription's key, so keep its output out of logs.\n\n\
             ```sh\n\
             keygate check .{secrets}{flags}\n\
             keygate dev .{secrets} --echo{flags}\n\
             ```\n"
        ));
        let objects = self
            .apis
            .iter()
            .chain(&self.products)
            .map(|entry| &entry.object)
            .chain(self.subscriptions.iter().map(|row| &row.object));
        let namespaces: BTreeSet<_> = objects.map(|object| code_span(&object.namespace)).collect();
        let (namespaces, server_side) = (
            Vec::from_iter(namespaces).join(", "),
            if self.has_large_files { " --server-side" } else { "" },
        );
        let first = if self.secrets > 0 { "kubectl apply --server-side -k SECRETS\n" } else { "" };
        steps.push(format!(
            "**Apply it.** These namespaces have to exist: {namespaces}.\n\n\
             ```sh\n\
             {first}kubectl apply{server_side} -k .\n\
             kubectl get keygate -A\n\
             ```\n"
        ));
        let https = if self.has_https_only {
            " Azure refused plain HTTP for some of these APIs, so offer the gateway over HTTPS \
             alone."
        } else {
            ""
        };
        let private = if self.was_private {
            " Azure served them on a private network, so keep the gateway on one."
        } else {
            ""
        };
        steps.push(format!(
            "**Run side by side.** Let your backends take calls from the cluster, and send some \
             clients to keygate.{https}{private}\n\
             Limits are counted for each pod unless keygate has Redis, and quotas start afresh."
        ));
        steps.push(
            "**Switch** the clients' host name to keygate. Azure is unchanged, so switching it \
             back undoes the move."
                .into(),
        );
        steps
    }

    fn identities_step(&self) -> String {
        let mut step = format!(
            "**Set up the managed identities.** Until then, calls to their backends fail.\n\
             List `{ENTRA_AUDIENCE}` in the chart's `operator.federatedAudiences`. In Entra, give each identity a\n\
             federated credential for your cluster's issuer and this subject. An instance's own identity cannot have one, so\n\
             make a user-assigned identity with its roles."
        );
        if self.accounts.iter().any(|account| account.has_placeholder) {
            step += "\nImport again with `--tenant-id` and `--client-id`, or replace `TENANT-ID` and `CLIENT-ID` in the files.";
        }
        step += "\n\n| client id | subject |\n| --- | --- |\n";
        for Account { object: NamespacedName { namespace, name }, client, .. } in &self.accounts {
            step += &format!(
                "| {} | `system:serviceaccount:{namespace}:{name}` |\n",
                code_span(client)
            );
        }
        step
    }

    fn credentials_step(&self) -> String {
        let mut step = String::from(
            "**Make the Secrets for backends' credentials.** An Api answers 503 until it has its \
             own.",
        );
        if self.missing_secrets.iter().any(|secret| secret.is_in_the_export) {
            step += "\n`--secrets-output` would write those that the export has.";
        }
        step += "\n\n| namespace | Secret | key | value |\n| --- | --- | --- | --- |\n";
        for MissingSecret { object, entries, .. } in &self.missing_secrets {
            entries.iter().for_each(|(key, origin)| {
                step += &format!(
                    "| `{}` | `{}` | `{key}` | {origin} |\n",
                    object.namespace, object.name
                )
            });
        }
        step + "\n```sh\n\
                kubectl -n NAMESPACE create secret generic SECRET --from-file=KEY=FILE\n\
                kubectl -n NAMESPACE label secret SECRET keygate.dev/credential=true\n\
                ```\n"
    }

    /// A table of the errors, starting with those that close the most Apis and Products.
    fn causes_step(&self) -> Option<String> {
        let mut causes: BTreeMap<&str, BTreeSet<&NamespacedName>> = BTreeMap::new();
        for entry in self.apis.iter().chain(&self.products) {
            for (_, error) in &entry.errors {
                causes.entry(&error.message).or_default().insert(&entry.object);
            }
        }
        let mut causes = Vec::from_iter(causes);
        causes.sort_by_key(|(_, closed)| std::cmp::Reverse(closed.len()));
        let row = |(cause, closed): &(&str, BTreeSet<&NamespacedName>)| {
            let names: Vec<_> =
                closed.iter().take(4).map(|object| code_span(&object.name)).collect();
            let more = Some(closed.len() - names.len())
                .filter(|more| *more > 0)
                .map(|more| format!(" and {more} more"));
            format!("| {cause} | {}{} |\n", names.join(", "), more.unwrap_or_default())
        };
        let rows: String = causes.iter().take(MAX_CAUSES).map(row).collect();
        (!rows.is_empty()).then(|| {
            format!(
                "**Decide about what is closed.** Search the files for `Closed by the import`: \
                 Azure's policy stands there as a\n\
                 comment. Replace it, or decide to do without it. Then remove the `returnResponse` \
                 below it,\n\
                 and the object's annotation `keygate.dev/import`.\n\
                 If one policy closes many, change it in the export and import again with \
                 `--force`. The commonest causes:\n\n\
                 | cause | in |\n| --- | --- |\n{rows}"
            )
        })
    }
}
