"""Record the package's results, and check later that they have not changed.

Run ``record`` before a change that should not affect any result, such as a refactoring, and
``compare`` after it. Use the same machine and environment for both, because another linear
algebra library rounds differently. The cases on real recordings need ``MSI_DATA``.

A record shows that the results are unchanged, not that they are correct. The cases use only
the package's public names.

Forward solutions come from the cache, so keep the cache between the two runs. A head model that
was built with another number of threads is rounded differently, which exceeds the tolerance.
To check the code that builds the template head as well, give each of the two runs an empty
folder of its own as ``MSI_CACHE``.
"""
