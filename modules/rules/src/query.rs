use std::collections::BTreeMap;

use radgate_pipeline::{Context, Request, Section};
use radgate_radius::{Dictionary, PairList, known};
use radgate_rules::{Dialect, Moment, Operand, Query, REQUEST_DATA, Resource, USER_INFO};

/// Makes the query that one instance asks about a request.
pub(crate) struct QueryBuilder {
    pub(crate) dialect: Dialect,
    pub(crate) scope: Option<&'static str>,
}

impl QueryBuilder {
    pub(crate) fn scope_in(&self, section: Section) -> &'static str {
        self.scope.unwrap_or(match section {
            Section::Authorize => "authentication",
            _ => "authorization",
        })
    }

    pub(crate) fn build(&self, context: Context, request: &Request) -> Query {
        let lists = &request.lists;
        // A directory finds `bob ` as bob, so a rule against bob must too.
        let user = text(request.lookup_name()).trim().to_owned();
        let groups = lists.control.all(known::GROUP_NAME);
        let groups: Vec<_> = groups.map(|group| text(Some(&group.value))).collect();
        let ldap_groups = lists
            .request
            .all(known::LDAP_GROUP)
            .map(|group| text(Some(&group.value)));
        let with_ldap_groups = groups
            .iter()
            .cloned()
            .chain(ldap_groups.filter(|name| !groups.contains(name)));
        let resolvers = request.found_by.iter();
        let mut query = Query {
            subject_uuid: user.clone(),
            user,
            account_type: "human".into(),
            realm: text(lists.request.value(known::REALM)),
            command: text(lists.request.value(known::TACACS_COMMAND)),
            client: Some(request.source.ip()),
            time: Moment::local(request.time),
            has_typed_names: true,
            groups: with_ldap_groups.collect(),
            roles: groups,
            resolvers: resolvers
                .map(|&id| context.pipeline.instance(id).name.to_string())
                .collect(),
            ..Query::default()
        };
        let client = request.client_name.as_str();
        match self.dialect {
            Dialect::Commands => {}
            Dialect::Abac => {
                let labels = request.client_labels.as_deref();
                let tags = labels.map(|labels| labels.tags.clone()).unwrap_or_default();
                query.action = "network:access".into();
                query.resource = Resource::new(&[("type", "nas"), ("service_name", client)], tags);
            }
            Dialect::AclPolicy => {
                query.action = "workflow_run".into();
                query.resource =
                    Resource::new(&[("group", client), ("job", &query.command)], Vec::new());
            }
            Dialect::Scoped => {
                query.scope = self.scope_in(context.section).into();
                let sections = &mut query.attributes.sections;
                sections.insert(REQUEST_DATA, operands(&lists.request, context.dictionary()));
                sections.insert(USER_INFO, operands(&lists.control, context.dictionary()));
            }
        }
        query
    }
}

/// Secrets are left out.
fn operands(list: &PairList, dictionary: &Dictionary) -> BTreeMap<String, Operand> {
    let mut by_name = BTreeMap::<_, Vec<_>>::new();
    for pair in list.iter().filter(|pair| !dictionary.is_secret(pair)) {
        if let Some(attribute) = dictionary.by_id(pair.id) {
            let mut value = Vec::new();
            attribute.print(&pair.value, &mut value);
            by_name
                .entry(attribute.name.to_string())
                .or_default()
                .push(text(Some(&value)));
        }
    }
    let operand = |(name, values)| (name, Operand::Instances(values));
    by_name.into_iter().map(operand).collect()
}

fn text(octets: Option<&[u8]>) -> String {
    String::from_utf8_lossy(octets.unwrap_or_default()).into_owned()
}
