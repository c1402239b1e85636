//! Each sqlcounter becomes a quota of the sql instance that it queries.

use super::queries::{squeezed, tidy};
use crate::findings::Weight;
use crate::modules::draft::{Draft, Part};
use crate::tree::{Block, Setting};

/// The quotas that exist without a table, and their periods.
const BUILT_IN: [(&str, &str); 4] = [
    ("Max-Daily-Session", "daily"),
    ("Max-Weekly-Session", "weekly"),
    ("Max-Monthly-Session", "monthly"),
    ("Max-All-Session", "never"),
];
const BUILT_INTO_SQL: &str = "the sql module tests the quota wherever it runs, even if this call was \
     under an `if`. It counts under its `user_name`, and rejects without a Reply-Message. \
     To do something else about a spent quota, give the sql module's call `{ reject = 1 }`, and put \
     `if (reject)` straight after that. Any of its quotas then leads there";
const PERIODS: [&str; 5] = ["never", "hourly", "daily", "weekly", "monthly"];
/// Stands for `%b` while the other expansions are translated.
const PERIOD_START: &str = "START_OF_THE_PERIOD";

struct Quota {
    check_item: String,
    reset: String,
    reply: String,
    query: Option<String>,
}

/// What becomes of a call of the counter itself.
pub(in crate::modules) fn counter(draft: Draft) -> Part {
    let usage = &draft.context.usage;
    let problem = match Quota::read(&draft, draft.block) {
        Err(problem) => problem.into(),
        Ok(_) if !usage.section_calls("authorize", &database_of(draft.block)) => {
            "a quota is tested when its sql instance finds the user: call that in authorize".into()
        }
        Ok(quota) if usage.mentions(&quota.check_item) => format!(
            "a quota's limit is read only from SQL: move each `{}` to radcheck or radgroupcheck",
            quota.check_item
        ),
        Ok(_) => return draft.leave_out(Weight::Replaced, BUILT_INTO_SQL),
    };
    draft.leave_out(Weight::Blocking, problem)
}

pub(super) fn add_all(draft: &mut Draft) {
    let context = draft.context;
    for counter in context
        .root
        .module_blocks()
        .filter(|block| block.name == "sqlcounter")
    {
        if !context.usage.mentions(&counter.label()) || database_of(counter) != draft.block.label()
        {
            continue;
        }
        // A counter that does not fit is reported where it is called.
        let Ok(quota) = Quota::read(draft, counter) else {
            continue;
        };
        let is_built_in = BUILT_IN.contains(&(&quota.check_item, &quota.reset));
        if is_built_in && quota.reply == "Session-Timeout" && quota.query.is_none() {
            continue;
        }
        let mut put = |key, value: String| draft.put_at(&["quotas", &quota.check_item, key], value);
        put("reset", quota.reset.clone());
        if quota.reply != "Session-Timeout" {
            put("reply", quota.reply.clone());
        }
        if let Some(query) = &quota.query {
            put("query", query.clone());
        }
    }
}

fn database_of(counter: &Block) -> String {
    let setting = counter.any(&["sql_module_instance", "sqlmod-inst"]);
    setting.map_or("sql".into(), Setting::text)
}

impl Quota {
    fn read(draft: &Draft, counter: &Block) -> Result<Self, &'static str> {
        const BY_HAND: &str = "write it as a table under the sql module's `quotas`";
        let name = |spellings: &[&str]| {
            let text = counter.any(spellings)?.text();
            Some(text.rsplit(['&', ':']).next()?.to_owned())
        };
        let reset = name(&["reset"]).ok_or(BY_HAND)?;
        if !PERIODS.contains(&&*reset) || name(&["reset_day"]).is_some_and(|day| day != "1") {
            return Err("a quota's period is an hour, a day, a week or a month from its first day");
        }
        let key = name(&["key"]).unwrap_or_else(|| "User-Name".into());
        let setting = counter.any(&["query"]).ok_or(BY_HAND)?;
        let query = tidy(setting)
            .replace("%{%k}", &format!("%{{{key}}}"))
            .replace("%{&", "%{")
            .replace("%%b", PERIOD_START)
            .replace("%b", PERIOD_START);
        if query.contains("%e") {
            return Err(BY_HAND);
        }
        let query = if sums_session_time(&query, &reset) {
            None
        } else {
            let query = draft.expansion(&query, &setting.place).ok_or(BY_HAND)?;
            Some(query.replace(PERIOD_START, "%%b"))
        };
        Ok(Self {
            check_item: name(&["check_name", "check-name"]).ok_or(BY_HAND)?,
            reset,
            reply: name(&["reply_name", "reply-name"]).unwrap_or_else(|| "Session-Timeout".into()),
            query,
        })
    }
}

/// Whether it adds up a user's time in `radacct`, on no condition but the period.
fn sums_session_time(query: &str, reset: &str) -> bool {
    let text = squeezed(query);
    let Some((sum, condition)) = text.split_once("fromradacctwhereusername='%{user-name}'") else {
        return false;
    };
    let is_period =
        condition.contains(&PERIOD_START.to_lowercase()) && condition.matches("and").count() == 1;
    let is_plain_sum = sum.contains("sum(acctsessiontime") && !sum.contains(['*', '/']);
    is_plain_sum && (is_period || (condition.is_empty() && reset == "never"))
}
