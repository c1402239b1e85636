"""Runs a script that was written for FreeRADIUS's rlm_python3. ../src/wire.rs describes the protocol."""

import sys

# With -c, Python would look for every module in the working directory first.
sys.path[:] = [directory for directory in sys.path if directory]

import importlib
import os
import pickle
import select
import signal
import struct
import traceback
from types import ModuleType
from typing import Any, Callable, Dict, List, Optional, Tuple

Function = Callable[[object], object]
Lists = Tuple[object, ...]

DETACH, INSTANTIATE = 0, 10
DETACH_SECONDS = 2
LIST_NAMES = ("request", "reply", "config", "session-state", "proxy-request", "proxy-reply")
REPLY, CONTROL = 1, 2
CODES = ("REJECT", "FAIL", "OK", "HANDLED", "INVALID", "USERLOCK", "NOTFOUND", "NOOP", "UPDATED", "NUMCODES")
OK = CODES.index("OK")
LEVELS = {
    "L_AUTH": 2,
    "L_INFO": 3,
    "L_ERR": 4,
    "L_WARN": 5,
    "L_PROXY": 6,
    "L_ACCT": 7,
    "L_DBG": 16,
    "L_DBG_WARN": 17,
    "L_DBG_ERR": 18,
    "L_DBG_WARN_REQ": 19,
    "L_DBG_ERR_REQ": 20,
}
# A script may give an operator as the number that FreeRADIUS has for it.
OPERATORS = dict(enumerate(("+=", "-=", ":=", "=", "!=", ">=", ">", "<=", "<", "=~", "!~", "=*", "!*", "==", "^="), 9))
FORMS: Dict[bytes, Callable[[Lists], object]] = {
    b"request": lambda lists: lists[0],
    b"tuple": lambda lists: lists,
    b"dict": lambda lists: dict(zip(LIST_NAMES, lists)),
}
NO_LISTS = (None,) * len(LIST_NAMES)

LENGTH = struct.Struct("<I")
pack_length = LENGTH.pack
NUMBER_OCTETS = 4
SET_UP_NUMBER = bytes(NUMBER_OCTETS)
OWN_PROCESS = os.getpid()

# The script gets an empty standard input, and its standard output joins standard error.
SOCKET, WAKE_UP = os.dup(0), os.dup(1)
with open(os.devnull) as nothing:
    os.dup2(nothing.fileno(), 0)
os.dup2(2, 1)
sys.stdout = sys.stderr


def join_fields(fields: List[bytes]) -> bytes:
    return b"".join([pack_length(len(field)) + field for field in fields])


BARE_RESULTS = {code: join_fields([b"%d" % code]) for code in range(len(CODES))}


def end_if_forked() -> None:
    """A child that the script has forked shares the socket, and the script's connections too.

    So it must not serve, nor run exit handlers and destructors.
    """
    if os.getpid() != OWN_PROCESS:
        os._exit(1)


def send(body: bytes) -> None:
    octets = pack_length(len(body)) + body
    try:
        written = os.write(SOCKET, octets)
        while written < len(octets):
            written += os.write(SOCKET, octets[written:])
    except ConnectionError:
        pass  # radgate has gone, which the next read shows.


def end_batch(number: bytes) -> None:
    send(b"E" + number)
    try:
        os.write(WAKE_UP, b".")
    except ConnectionError:
        pass


def read_octets(length: int) -> bytes:
    octets = b""
    while len(octets) < length:
        more = os.read(SOCKET, length - len(octets))
        if not more:
            raise EOFError
        octets += more
    return octets


def split_fields(octets: bytes, start: int = 0) -> List[bytes]:
    fields = []
    while start < len(octets):
        content = start + LENGTH.size
        start = content + LENGTH.unpack_from(octets, start)[0]
        fields.append(octets[content:start])
    return fields


def read_frame() -> Optional[List[bytes]]:
    """Its fields, or None once radgate has closed the socket."""
    try:
        return split_fields(read_octets(LENGTH.unpack(read_octets(LENGTH.size))[0]), 1)
    except (EOFError, ConnectionError):
        return None


def radlog(level: int, message: str) -> None:
    # radgate would take a child's line for another call's, and so hide the wrong secrets in it.
    if os.getpid() == OWN_PROCESS:
        send(b"L" + join_fields([b"%d" % level, str(message).encode(errors="replace")[:8192]]))


def failure(error: BaseException) -> bytes:
    text = f"{type(error).__name__}: {error}"
    places = [place for place in traceback.extract_tb(error.__traceback__) if not place.filename.startswith("<")]
    if places:
        text += f", at {places[-1].filename} line {places[-1].lineno}"
    return join_fields([b"", text.encode(errors="replace")])


def read_config(table: bytes) -> Dict[str, object]:
    fields = iter(split_fields(table))
    return {
        key.decode(): read_config(value) if kind == b"table" else value.decode()
        for key, kind, value in zip(fields, fields, fields)
    }


def find_function(name: str) -> Function:
    if not name:
        return lambda _: None
    module, _, attribute = name.rpartition(".")
    function: Function = getattr(importlib.import_module(module), attribute)
    end_if_forked()
    return function


def load(names: bytes, config: bytes, directories: bytes) -> List[Function]:
    radiusd = ModuleType("radiusd")
    vars(radiusd).update({f"RLM_MODULE_{name}": code for code, name in enumerate(CODES)})
    vars(radiusd).update(LEVELS, radlog=radlog, config=read_config(config))
    sys.modules["radiusd"] = radiusd
    sys.path.extend(os.fsdecode(directory) for directory in split_fields(directories))
    # Nothing is written among the configuration's files.
    sys.dont_write_bytecode = True
    return [find_function(name.decode()) for name in split_fields(names)]


def add_changes(position: int, items: Any, fields: List[bytes]) -> None:
    """Whatever has another shape is logged and left out, as it is in FreeRADIUS."""
    if not isinstance(items, tuple):
        if items is not None:
            radlog(LEVELS["L_WARN"], f"the changes to {LIST_NAMES[position]} are no tuple, and are left out")
        return
    for item in items:
        if isinstance(item, tuple) and 2 <= len(item) <= 3:
            name, value = item[0], item[-1]
            operator = "=" if len(item) == 2 else OPERATORS.get(item[1], item[1])
            if isinstance(name, str) and isinstance(value, (str, bytes)):
                octets = value.encode() if isinstance(value, str) else value
                fields += (f"{position:c}{operator}".encode(), name.encode(), octets)
                continue
        radlog(LEVELS["L_WARN"], f"a change to {LIST_NAMES[position]} is no tuple of strings, and is left out")


def result_of(returned: object) -> bytes:
    if returned is None:
        return BARE_RESULTS[OK]
    if isinstance(returned, int):
        return BARE_RESULTS.get(returned) or join_fields([b"%d" % returned])
    if isinstance(returned, tuple) and returned and isinstance(returned[0], int):
        fields = [b"%d" % returned[0], b""]
        if len(returned) == 3:
            add_changes(REPLY, returned[1], fields)
            add_changes(CONTROL, returned[2], fields)
            return join_fields(fields)
        if len(returned) == 2 and isinstance(returned[1], dict):
            for position, name in enumerate(LIST_NAMES):
                add_changes(position, returned[1].get(name), fields)
            return join_fields(fields)
    raise TypeError("a function must return None, a code, (code, reply, config) or (code, dict)")


def serve(functions: List[Function], argument_of: Callable[[Lists], object]) -> None:
    # Only a recall, or the end of the socket, can come during a batch.
    recall = select.poll()
    recall.register(SOCKET, select.POLLIN)
    while True:
        calls = read_frame()
        if calls is None:
            return
        for call in calls:
            number = call[:NUMBER_OCTETS]
            try:
                function, lists = pickle.loads(call[NUMBER_OCTETS:])
                result = result_of(functions[function](argument_of(lists)))
            except Exception as error:
                result = failure(error)
            end_if_forked()
            send(b"R" + number + result)
            if call is not calls[-1] and recall.poll(0):
                break
        # A recall that came too late is a frame with no calls.
        if calls:
            end_batch(number)


def main() -> None:
    set_up = read_frame()
    if set_up is None:
        return
    names, config, directories, form = set_up
    argument_of = FORMS[form]
    try:
        functions = load(names, config, directories)
        returned = functions[INSTANTIATE](argument_of(NO_LISTS))
        if isinstance(returned, int) and returned < 0:
            raise RuntimeError(f"instantiate returned {returned}")
        result = BARE_RESULTS[OK]
    except Exception as error:
        result = failure(error)
    end_if_forked()
    send(b"R" + SET_UP_NUMBER + result)
    end_batch(SET_UP_NUMBER)
    if result != BARE_RESULTS[OK]:
        return
    serve(functions, argument_of)
    # If radgate has gone, nothing else would end a script that hangs here or has threads of its own.
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(DETACH_SECONDS)
    try:
        functions[DETACH](argument_of(NO_LISTS))
    except Exception:
        end_if_forked()
        raise
    end_if_forked()


main()
