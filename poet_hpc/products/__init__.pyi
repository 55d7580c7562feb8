from .outlook import (
    check_folder as check_folder,
    issue_outlook as issue_outlook,
    make_outlook as make_outlook,
    write_outlook as write_outlook,
)
