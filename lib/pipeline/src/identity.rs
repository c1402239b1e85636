//! How the user's name changes during a login: by a store's spelling, and by what EAP proves.
//!
//! An EAP tunnel has two names: the outer one, which the device makes up, and the one that it proves
//! inside. Once that is known, every module finds the proved name in User-Name, Stripped-User-Name
//! and Realm, unless its type asks for the outer one. So a module that knows nothing of tunnels
//! cannot look up the wrong person.

use radgate_radius::{AttributeId, Pair, PairList, known};

use crate::request::{EapClaim, IdentityState, TunnelNames};
use crate::{ListName, ModuleId, Request};

/// The attributes that name the user.
const NAMES: [AttributeId; 3] = [known::USER_NAME, known::STRIPPED_USER_NAME, known::REALM];

/// Control items that route or restrict, and so may stay although their name was never proved.
const GRANT_NOTHING: [AttributeId; 3] = [
    known::PROXY_TO_REALM,
    known::SIMULTANEOUS_USE,
    known::TOTP_STATUS,
];

/// The user of an inner request that was accepted, for the request that carried it.
#[derive(Clone)]
pub struct InnerIdentity {
    names: PairList,
    /// LDAP-Group, SQL-Group and control:Group-Name.
    groups: PairList,
    found_by: Vec<ModuleId>,
    owes_name_to_nas: bool,
}

/// The names that [`Request::show_accounting_name`] has set aside.
#[must_use]
pub struct NamesSetAside(Option<PairList>);

impl Request {
    /// For a store that has found the user `asked` under the name `stored`. Databases and directories
    /// may ignore accents and the like, so its spelling becomes the Stripped-User-Name, which makes
    /// all spellings one account to the modules after it.
    pub fn adopt_spelling(&mut self, asked: &[u8], stored: &[u8]) {
        // Plain names differ only in case and spaces, which those modules allow for.
        let is_plain = |name: &[u8]| name.iter().all(|octet| (b' '..=b'~').contains(octet));
        if stored.is_empty() || stored == asked || (is_plain(stored) && is_plain(asked)) {
            return;
        }
        let list = &self.lists.request;
        let Some(typed) = list
            .find(known::STRIPPED_USER_NAME)
            .or(list.find(known::USER_NAME))
        else {
            return;
        };
        let Some(respelt) = same_part(asked, &typed.value, stored) else {
            return;
        };
        let respelt = typed.derive(known::STRIPPED_USER_NAME, respelt);
        self.name_as_typed.get_or_insert(typed.value.to_vec());
        self.lists.request.set(respelt);
    }

    /// What [`Self::adopt_spelling`] replaced. The NAS will account under it.
    pub fn name_as_typed(&self) -> Option<&[u8]> {
        self.name_as_typed.as_deref()
    }

    /// For a module that repeats what a store has done.
    pub fn note_name_as_typed(&mut self, name: &[u8]) {
        self.name_as_typed.get_or_insert_with(|| name.to_vec());
    }

    /// For a module that counts the user's accounting records. After a tunnel the NAS would send
    /// them under the outer name, so the accept gets the proved one (RFC 2865 section 5.1).
    pub fn send_name_to_nas(&mut self) {
        let outer_names = match &self.identity {
            _ if self.is_inner() => self.lists.get(ListName::OuterRequest),
            IdentityState::ProvedInTunnel(names) if names.shows_proved => &names.other,
            IdentityState::ProvedInTunnel(_) => &self.lists.request,
            _ => return,
        };
        self.owes_name_to_nas = true;
        // Any other name in the reply is the admin's choice.
        let is_stand_in = |name: &[u8]| {
            name.starts_with(b"anonymous") || Some(name) == outer_names.value(known::USER_NAME)
        };
        let proved = self.identity().name().0.find(known::USER_NAME).cloned();
        let sent = self.lists.reply.value(known::USER_NAME);
        if let Some(proved) = proved
            && sent.is_none_or(is_stand_in)
        {
            self.lists.reply.set(proved);
        }
    }

    /// Whether a module has called [`Self::send_name_to_nas`], for this request or its inner one.
    pub fn owes_name_to_nas(&self) -> bool {
        self.owes_name_to_nas
    }

    /// Puts the name that the NAS will account under in place of the proved one, until
    /// [`Self::restore_names`]. It is for writing a row that the session's records must find, and
    /// nothing may be granted by it.
    pub fn show_accounting_name(&mut self) -> NamesSetAside {
        let IdentityState::ProvedInTunnel(names) = &self.identity else {
            return NamesSetAside(None);
        };
        let shown = self.lists.request.value(known::USER_NAME);
        let wanted = match self.lists.reply.find(known::USER_NAME) {
            Some(sent) if Some(&sent.value[..]) == shown => return NamesSetAside(None),
            Some(sent) => PairList::from_iter([sent.clone()]),
            None if names.shows_proved => names.other.clone(),
            None => return NamesSetAside(None),
        };
        NamesSetAside(Some(replace_names(&mut self.lists.request, wanted)))
    }

    pub fn restore_names(&mut self, names: NamesSetAside) {
        if let Some(names) = names.0 {
            replace_names(&mut self.lists.request, names);
        }
    }

    /// The request list, less what user stores have added for a name that EAP has yet to prove.
    pub fn attributes_of_nas(&self) -> PairList {
        let mut list = self.lists.request.clone();
        if let IdentityState::ClaimedByEap(claim) = &self.identity {
            let is_from_store = |pair: &Pair| claim.from_stores.contains(&pair.id);
            list.retain(|pair| !is_from_store(pair));
            let replaced = claim.received.iter().filter(|pair| is_from_store(pair));
            list.extend(replaced.cloned());
        }
        list
    }

    /// The Calling-Station-Id that a round of EAP came with, whatever a policy has made of it.
    pub fn eap_station(&self) -> Option<&[u8]> {
        match &self.identity {
            IdentityState::ClaimedByEap(claim) => claim.received.value(known::CALLING_STATION_ID),
            _ => None,
        }
    }

    pub(crate) fn begin_eap_round(&mut self) {
        self.identity = IdentityState::ClaimedByEap(Box::new(EapClaim {
            received: self.lists.request.clone(),
            from_stores: Vec::new(),
            control_from_stores: Vec::new(),
        }));
    }

    /// After a user store has found the claimed name. It was given these two lists.
    pub(crate) fn note_store_edits(&mut self, request: &PairList, control: &PairList) {
        if let IdentityState::ClaimedByEap(claim) = &mut self.identity {
            claim
                .from_stores
                .extend(added(request, &self.lists.request));
            let in_control = added(control, &self.lists.control);
            claim.control_from_stores.extend(in_control);
        }
    }

    pub(crate) fn note_unprovable(&mut self) {
        self.forget_groups();
        let earlier = std::mem::replace(&mut self.identity, IdentityState::Unprovable);
        if let IdentityState::ClaimedByEap(claim) = earlier {
            self.lists.control.retain(|pair| {
                GRANT_NOTHING.contains(&pair.id) || !claim.control_from_stores.contains(&pair.id)
            });
        }
    }

    /// The user of this request, which is an inner one and has been accepted.
    pub(crate) fn inner_identity(&self, was_proxied: bool) -> InnerIdentity {
        let mut names = names_in(self.identity().name().0);
        // At another realm's server, the same short name is somebody else's.
        if was_proxied {
            names.remove_all(known::STRIPPED_USER_NAME);
        }
        let request = self.lists.request.iter();
        let memberships = request.filter(|pair| known::MEMBERSHIPS.contains(&pair.id));
        let group_names = self.lists.control.all(known::GROUP_NAME);
        InnerIdentity {
            names,
            groups: memberships.chain(group_names).cloned().collect(),
            found_by: self.found_by.clone(),
            owes_name_to_nas: self.owes_name_to_nas,
        }
    }

    /// Makes `inner` the user of this request. With `starts_over`, the lists become as they were
    /// before `authorize`, but for the outer names.
    pub(crate) fn set_identity(&mut self, inner: &InnerIdentity, starts_over: bool) {
        let outer_names = names_in(&self.attributes_of_nas());
        self.owes_name_to_nas |= inner.owes_name_to_nas;
        let mut proved = inner.names.clone();
        // The inner site may leave it to the outer one to split a name that is the same in both.
        if proved.len() == 1 && proved.first() == outer_names.find(known::USER_NAME) {
            proved = names_in(&self.lists.request);
        }
        let state = IdentityState::ProvedInTunnel(Box::new(TunnelNames {
            other: proved,
            shows_proved: false,
        }));
        if let IdentityState::ClaimedByEap(claim) = std::mem::replace(&mut self.identity, state)
            && starts_over
        {
            self.lists.request = claim.received;
            replace_names(&mut self.lists.request, outer_names);
            self.lists.reply.clear();
            self.lists.control.clear();
            self.found_by.clear();
            self.name_as_typed = None;
        }
    }

    pub(crate) fn add_groups(&mut self, inner: &InnerIdentity) {
        for group in inner.groups.iter() {
            let list = match group.id {
                known::GROUP_NAME => &mut self.lists.control,
                _ => &mut self.lists.request,
            };
            if !list.contains(group) {
                list.push(group.clone());
            }
        }
        for store in &inner.found_by {
            self.note_found_by(*store);
        }
    }

    pub(crate) fn forget_groups(&mut self) {
        let request = &mut self.lists.request;
        request.retain(|pair| !known::MEMBERSHIPS.contains(&pair.id));
        self.lists.control.remove_all(known::GROUP_NAME);
        self.found_by.clear();
    }

    /// Puts the proved names into the request list, or else the outer ones. Returns what to pass to
    /// undo that.
    pub(crate) fn show_proved_name(&mut self, wanted: bool) -> bool {
        let IdentityState::ProvedInTunnel(names) = &mut self.identity else {
            return false;
        };
        let before = std::mem::replace(&mut names.shows_proved, wanted);
        if before != wanted {
            let other = std::mem::take(&mut names.other);
            names.other = replace_names(&mut self.lists.request, other);
            self.trace_skip_changes();
        }
        before
    }
}

fn added(before: &PairList, after: &PairList) -> impl Iterator<Item = AttributeId> {
    let new = after.iter().filter(|pair| !before.contains(pair));
    new.map(|pair| pair.id)
}

fn names_in(list: &PairList) -> PairList {
    let names = list.iter().filter(|pair| NAMES.contains(&pair.id));
    names.cloned().collect()
}

/// Returns the names that the list had.
fn replace_names(list: &mut PairList, mut names: PairList) -> PairList {
    let old = names_in(list);
    let position = list.iter().position(|pair| NAMES.contains(&pair.id));
    list.retain(|pair| !NAMES.contains(&pair.id));
    let position = position.unwrap_or(0);
    list.splice(position..position, names.drain(..));
    old
}

/// The part of `stored` that stands where `part` stands in `asked`: all of it, or what is left
/// without the realm.
fn same_part<'a>(asked: &[u8], part: &[u8], stored: &'a [u8]) -> Option<&'a [u8]> {
    if asked == part {
        return Some(stored);
    }
    if let Some([delimiter, ..]) = asked.strip_prefix(part) {
        let end = stored.iter().rposition(|octet| octet == delimiter)?;
        return Some(&stored[..end]);
    }
    let delimiter = asked.strip_suffix(part)?.last()?;
    let end_of_realm = stored.iter().position(|octet| octet == delimiter)?;
    Some(&stored[end_of_realm + 1..])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn respelt(whole: &str, stripped: Option<&str>, stored: &str) -> String {
        let mut request = Request::default();
        let list = &mut request.lists.request;
        list.push(Pair::new(known::USER_NAME, whole));
        list.extend(stripped.map(|name| Pair::new(known::STRIPPED_USER_NAME, name)));
        request.adopt_spelling(whole.as_bytes(), stored.as_bytes());
        String::from_utf8_lossy(request.lookup_name().unwrap()).into()
    }

    #[test]
    fn a_stores_spelling_replaces_the_users_and_stays_without_its_realm() {
        assert_eq!(respelt("josé", None, "jose"), "jose");
        assert_eq!(respelt("jose", None, "josé"), "josé");
        assert_eq!(respelt("josé@a.org", Some("josé"), "jose@a.org"), "jose");
        assert_eq!(respelt("CORP\\josé", Some("josé"), "corp\\jose"), "jose");
        assert_eq!(respelt("jo\x01se", None, "jose"), "jose");
        assert_eq!(respelt("JOSE", None, "jose"), "JOSE");
    }
}
