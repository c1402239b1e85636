//! Tells apart the sessions that a NAS has given one id, by the time that each has lasted.
//!
//! A second row for one session would be billed twice, and cannot be taken back. So a record gets a
//! row of its own only if it cannot be a late or repeated one of a session that has a row.

use radgate_radius::known::acct_status;

/// Two records of a session may disagree this much about its start, as each number is rounded.
const JITTER: i64 = 2;
/// How long a NAS goes on sending a packet, perhaps without saying that it is late.
const RETRANSMISSION_TIME: i64 = 120;

/// Acct-Status-Type.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Status {
    Start,
    Interim,
    Stop,
    On,
    Off,
}

/// What one record says. Times are seconds since 1970.
#[derive(Clone, Copy)]
pub(super) struct Event {
    pub(super) status: Status,
    pub(super) time: i64,
    /// Event-Timestamp, even if the clock is wrong.
    pub(super) timestamp: Option<i64>,
    /// Acct-Session-Time, or 0.
    pub(super) duration: i64,
    pub(super) octets: [i64; 2],
    /// Its time is that of its arrival, which is too late if it is a retransmission.
    pub(super) may_be_late: bool,
}

/// What a row says.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub(super) start: i64,
    pub(super) update: i64,
    pub(super) end: Option<End>,
    pub(super) duration: i64,
    pub(super) octets: [i64; 2],
    /// A column without a zone has two readings in the hour that daylight saving repeats. These lead
    /// to the other one of the start, the update and the end, or are 0.
    pub(super) shifts: [i64; 3],
}

#[derive(Clone, Copy)]
pub(super) struct End {
    pub(super) time: i64,
    /// No Stop has said so.
    pub(super) is_inferred: bool,
}

/// The row that a record belongs to.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Place {
    Row(usize),
    /// The row has the times of a wrong clock, which the record has to keep to.
    RowByTimestamp(usize),
    /// The row is closed and may have had the record already, whose time is then too late.
    Repeat(usize),
    /// A new one, for a session that follows this row's.
    After(usize),
    New,
}

impl Status {
    pub(super) fn from_number(number: u32) -> Option<Self> {
        match number {
            acct_status::START => Some(Self::Start),
            acct_status::STOP => Some(Self::Stop),
            acct_status::INTERIM_UPDATE => Some(Self::Interim),
            acct_status::ACCOUNTING_ON => Some(Self::On),
            acct_status::ACCOUNTING_OFF => Some(Self::Off),
            _ => None,
        }
    }
}

impl Event {
    fn start(self) -> i64 {
        self.time - self.duration
    }

    /// `rows` are those with the record's id, in the order of their starts.
    pub(super) fn place(self, rows: &[Span]) -> Place {
        if let Some(row) = rows.iter().position(|row| self.fits_by_timestamp(row)) {
            return Place::RowByTimestamp(row);
        }
        match rows.iter().position(|row| !self.follows(row)) {
            Some(row) if self.precedes(&rows[row]) => Place::New,
            Some(row) => Place::Row(row),
            None => match rows.split_last() {
                Some((last, rest)) if self.cannot_be_of(last) => {
                    let repeated = rows.iter().rposition(|row| self.may_repeat(row));
                    repeated.map_or(Place::After(rest.len()), Place::Repeat)
                }
                Some((_, rest)) => Place::Row(rest.len()),
                None => Place::New,
            },
        }
    }

    /// Whether the record is this row's, whatever other rows have its id.
    pub(super) fn is_surely_of(self, row: &Span) -> bool {
        self.fits_by_timestamp(row) || !(self.follows(row) || self.precedes(row))
    }

    /// This also finds the row of a record that is sent again from a file, with its first delay.
    fn fits_by_timestamp(self, row: &Span) -> bool {
        let distrusted = self.timestamp.filter(|timestamp| *timestamp != self.time);
        distrusted.is_some_and(|timestamp| (timestamp - self.duration - row.start).abs() <= JITTER)
    }

    /// Whether its session seems to have begun when the row's was over.
    fn follows(self, row: &Span) -> bool {
        let start = self.start();
        match row.end {
            Some(end) => start > row.start && start >= end.time - JITTER,
            None => start > row.start + JITTER && start >= row.update - JITTER,
        }
    }

    /// Whether it was made well before the row's session began. Without a duration the row's start
    /// is only that of its first record, and an open session's clock may have been set back.
    fn precedes(self, row: &Span) -> bool {
        let goes_on = row.end.is_none() && self.duration >= row.duration;
        row.duration > 0 && self.time < row.start - RETRANSMISSION_TIME && !goes_on
    }

    /// Whether it adds nothing to a closed row, and has no time of its own to prove it newer.
    fn may_repeat(self, row: &Span) -> bool {
        let is_undated = match self.timestamp {
            Some(timestamp) => timestamp != self.time,
            None => self.may_be_late,
        };
        let Some(end) = row.end.filter(|_| is_undated) else {
            return false;
        };
        match self.status {
            // A NAS that has restarted is likely to have both a wrong clock and an old id.
            Status::Start => self.timestamp.is_some() && !end.is_inferred,
            Status::Stop => (self.duration, self.octets) == (row.duration, row.octets),
            _ => {
                self.duration <= row.duration
                    && self.octets[0] <= row.octets[0]
                    && self.octets[1] <= row.octets[1]
            }
        }
    }

    /// For a record that [`Self::follows`] the row.
    fn cannot_be_of(self, row: &Span) -> bool {
        let lateness = if self.may_be_late {
            RETRANSMISSION_TIME
        } else {
            JITTER
        };
        let began_later = self.start() > row.start + lateness;
        match (self.status, row.end) {
            // Some devices repeat the Start within a session. The next record will tell.
            (Status::Start, None) => false,
            (Status::Start, Some(end)) if end.is_inferred => self.time >= end.time,
            (Status::Start, Some(end)) if self.may_be_late => {
                began_later && self.time > end.time + JITTER
            }
            (Status::Start, Some(end)) => began_later && self.time >= end.time,
            _ if self.duration == 0 => false,
            // A clock that jumps moves the start too, but then the duration goes on growing.
            (_, None) => {
                let has_had_second_start = row.update > row.start + row.duration + JITTER;
                began_later && (self.duration < row.duration || has_had_second_start)
            }
            (_, Some(end)) if end.is_inferred => self.time > end.time + JITTER,
            (Status::Stop, Some(_)) if self.duration == row.duration => {
                began_later && self.octets != row.octets
            }
            (Status::Stop, Some(_)) => true,
            (_, Some(_)) => began_later,
        }
    }
}

impl Span {
    pub(super) fn of(event: Event) -> Self {
        Self {
            start: event.start(),
            update: event.time,
            end: (event.status == Status::Stop).then_some(End {
                time: event.time,
                is_inferred: false,
            }),
            duration: event.duration,
            octets: event.octets,
            shifts: [0; 3],
        }
    }

    /// Of two readings of a time, takes the one by which the record is more likely this row's.
    pub(super) fn align_with(&mut self, event: Event) {
        let choose = |time: &mut i64, shift: &mut i64, expected: i64| {
            if (*time + *shift - expected).abs() < (*time - expected).abs() {
                *time += *shift;
                *shift = -*shift;
            }
        };
        let [start_shift, update_shift, end_shift] = &mut self.shifts;
        let by_timestamp = event.timestamp.map(|timestamp| timestamp - event.duration);
        let readings = [self.start, self.start + *start_shift];
        let fits = |start: &i64| readings.iter().any(|time| (time - start).abs() <= JITTER);
        let start = by_timestamp.filter(fits).unwrap_or(event.start());
        choose(&mut self.start, start_shift, start);
        let latest = self.start + self.duration;
        choose(&mut self.update, update_shift, latest);
        if let Some(end) = &mut self.end {
            choose(&mut end.time, end_shift, latest);
        }
    }

    /// When the record was first made, if it is a [`Place::Repeat`].
    pub(super) fn time_of(&self, event: Event) -> i64 {
        match self.end {
            Some(end) if event.status == Status::Stop => end.time,
            Some(end) => end.time.min(self.start + event.duration),
            None => event.time,
        }
    }

    /// What [`super::merge::on_conflict`] will do to the row.
    pub(super) fn merge_record(&mut self, event: Event) {
        let new = Self::of(event);
        let is_corrected =
            |end: End| end.is_inferred && (new.end.is_some() || event.time > end.time);
        if self.end.is_none_or(is_corrected) {
            self.end = new.end;
        }
        self.shifts = [0; 3];
        self.start = self.start.min(new.start);
        self.update = self.update.max(new.update);
        self.duration = self.duration.max(new.duration);
        self.octets = [0, 1].map(|way| self.octets[way].max(new.octets[way]));
    }

    /// Ends a session whose Stop was lost, if it is open, and says when.
    pub(super) fn close_as_stale(&mut self) -> Option<i64> {
        if self.end.is_some() {
            return None;
        }
        let time = self.start + self.duration;
        self.end = Some(End {
            time,
            is_inferred: true,
        });
        Some(time)
    }
}

#[cfg(test)]
mod tests {
    use super::Status::{Interim, Start, Stop};
    use super::*;

    /// The start and the duration of each row that these records make, when none says it is late.
    fn rows(records: &[(Status, i64, i64)]) -> Vec<(i64, i64)> {
        let mut rows: Vec<Span> = Vec::new();
        for &(status, time, duration) in records {
            let event = Event {
                status,
                time,
                timestamp: None,
                duration,
                octets: [duration; 2],
                may_be_late: true,
            };
            match event.place(&rows) {
                Place::Row(row) | Place::RowByTimestamp(row) => rows[row].merge_record(event),
                Place::Repeat(_) => {}
                Place::After(row) => {
                    rows[row].close_as_stale();
                    rows.push(Span::of(event));
                }
                Place::New => rows.push(Span::of(event)),
            }
            rows.sort_by_key(|row| row.start);
        }
        rows.iter().map(|row| (row.start, row.duration)).collect()
    }

    #[test]
    fn one_session_keeps_one_row() {
        let retransmissions = [(Stop, 3, 3), (Start, 9, 0), (Interim, 10, 1), (Stop, 30, 3)];
        assert_eq!(rows(&retransmissions), [(0, 3)]);
        let second_start = [(Start, 0, 0), (Start, 900, 0), (Interim, 1200, 1200)];
        assert_eq!(rows(&second_start), [(0, 1200)]);
        let clock_set_ahead = [(Interim, 300, 300), (Interim, 9600, 600), (Stop, 9900, 900)];
        assert_eq!(rows(&clock_set_ahead), [(0, 900)]);
        let clock_set_back = [(Interim, 9300, 300), (Interim, 600, 600)];
        assert_eq!(rows(&clock_set_back), [(0, 600)]);
        let late_interim = [(Stop, 600, 600), (Interim, 1000, 300)];
        assert_eq!(rows(&late_interim), [(0, 600)]);
        let no_durations = [(Stop, 900, 0), (Start, 0, 0), (Interim, 1000, 0)];
        assert_eq!(rows(&no_durations), [(0, 0)]);
    }

    #[test]
    fn a_second_session_gets_a_second_row() {
        let at_once = [(Stop, 10, 10), (Start, 10, 0), (Stop, 30, 20)];
        assert_eq!(rows(&at_once), [(0, 10), (10, 20)]);
        let lost_stop = [(Interim, 300, 300), (Start, 1000, 0), (Interim, 1600, 600)];
        assert_eq!(rows(&lost_stop), [(0, 300), (1000, 600)]);
        let lost_stop_and_start = [(Interim, 900, 900), (Interim, 2300, 300)];
        assert_eq!(rows(&lost_stop_and_start), [(0, 900), (2000, 300)]);
        let outlasts = [(Stop, 600, 600), (Interim, 1000, 300), (Interim, 1600, 900)];
        assert_eq!(rows(&outlasts), [(0, 600), (700, 900)]);
        let same_length = [(Stop, 600, 600), (Start, 700, 0), (Stop, 1300, 600)];
        assert_eq!(rows(&same_length), [(0, 600), (700, 600)]);
    }
}
