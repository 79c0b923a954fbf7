"""Tries to compile a grammar in a child process, before this process does.

llguidance cannot be interrupted. A short grammar can keep it busy for ever, and a long chain of rules overflows its
stack, which would end a whole server. Its ordinary refusals are left to the real compilation.
"""

import hashlib
import signal
import subprocess
import sys
from pathlib import Path

import llguidance

CPU_SECONDS, _REMEMBERED = 2, 4096
# The stack is half of a thread's usual one, so what passes here has room to spare.
_SCRIPT = f"""
import resource, sys, threading
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_CPU, ({CPU_SECONDS}, {CPU_SECONDS + 1}))
sys.path.append(sys.argv[1])
from _lib import LLMatcher  # the extension alone, since its package takes four times as long to import
threading.stack_size(4 << 20)
grammar = LLMatcher.grammar_from_lark(sys.stdin.buffer.read().decode())
threading.Thread(target=LLMatcher.validate_grammar, args=(grammar,)).start()
"""
_passed: set[bytes] = set()  # digests, so that no request's text is kept


def check_compiles_safely(definition: str) -> None:
    """Raises ValueError if compiling would take too long or crash. A new grammar takes some 30 ms."""
    if (digest := hashlib.sha256(data := definition.encode()).digest()) in _passed:
        return
    command = [sys.executable, "-I", "-S", "-c", _SCRIPT, str(Path(llguidance.__file__).parent)]
    child = subprocess.run(command, input=data, capture_output=True, start_new_session=True)
    if child.returncode == -signal.SIGXCPU:
        raise ValueError(f"the grammar is too large: compiling it takes more than {CPU_SECONDS} seconds")
    if child.returncode in (-signal.SIGSEGV, -signal.SIGBUS, -signal.SIGILL, -signal.SIGABRT):  # systems differ
        raise ValueError("the grammar is too large: its rules or references form too long a chain")
    if child.returncode:
        raise RuntimeError(f"a grammar's trial ended with {child.returncode}: {child.stderr.decode()[-300:]}")
    if len(_passed) >= _REMEMBERED:
        _passed.clear()
    _passed.add(digest)
